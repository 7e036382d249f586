package listener

import (
	"io"
	"net/http"
	"sync/atomic"

	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// http1Responder writes the response to one HTTP/1 request.
type http1Responder struct {
	*http1.Writer   // the connection's
	conn            *http1Conn
	method, version string
	keepAlive       bool
	switched        bool
	bodyUnread      atomic.Bool // the request's body has not been read to its end
	awaitsContinue  bool        // the client holds its body back until it gets 100 Continue; guarded by mu
	flushed         bool
	halfClose       halfClose // guarded by mu
	interimGate
}

func (w *http1Responder) WriteInterim(status int, header httpmsg.Header) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if status == http.StatusContinue {
		if !w.awaitsContinue {
			return
		}
		w.awaitsContinue = false
	}
	if !w.final && w.version != http1.Version10 {
		w.Writer.WriteInterim(&httpmsg.Response{Status: status, Header: header})
		_ = w.Writer.Flush() // the final response gets the same error
	}
}

func (w *http1Responder) WriteHead(r *httpmsg.Response) {
	if r.WantsBody {
		w.WriteInterim(http.StatusContinue, nil)
	}
	w.endInterim()
	// Keep-alive needs the body to be read, or the next request cannot be found. While a wanted
	// body is arriving, not even a drain is announced, because that makes clients stop sending.
	keepAlive := w.keepAlive && w.conn.draining.Err() == nil
	if w.bodyUnread.Load() {
		keepAlive = w.keepAlive && r.WantsBody
	}
	w.keepAlive = w.WriteResponseHead(r, w.method, w.version, keepAlive)
}

func (w *http1Responder) SwitchProtocols(r *httpmsg.Response) (httpmsg.Tunnel, func(), error) {
	c := w.conn
	w.endInterim()
	w.Writer.WriteInterim(r)
	if err := w.Writer.Flush(); err != nil {
		return nil, nil, err
	}
	c.serving.Store(nil) // in a tunnel, a half-close is passed on
	c.BeginTunnel(c.reader.PeekBuffered())
	c.releaseBuffers()
	w.switched, w.Writer = true, nil
	return &c.Stream, c.end, nil
}

// http1Body is a streaming request body. After EOF it never touches the connection
// again, because its reader may outlive the request.
type http1Body struct {
	httpmsg.Body
	responder *http1Responder
}

func (b *http1Body) Read(p []byte) (int, error) {
	if !b.responder.bodyUnread.Load() {
		return 0, io.EOF
	}
	b.responder.WriteInterim(http.StatusContinue, nil)
	n, err := b.Body.Read(p)
	if httpmsg.IsEOF(err) {
		b.responder.bodyUnread.Store(false)
	}
	return n, err
}
