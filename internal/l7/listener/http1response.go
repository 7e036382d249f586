package listener

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// http1Responder is the response to one HTTP/1.1 request.
type http1Responder struct {
	conn            *http1Conn
	method, version string
	keepAlive       bool
	switched        bool
	bodyUnread      atomic.Bool // the request's body has not been read to its end
	interimGate
}

func (w *http1Responder) WriteInterim(status int, header httpmsg.Header) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.final && w.version != http1.Version10 {
		w.conn.writer.WriteInterim(status, header)
		_ = w.Flush() // the final response meets the same error
	}
}

func (w *http1Responder) WriteHead(r *httpmsg.Response) {
	w.endInterim()
	// Where the next request begins is not known until this one's body has ended.
	keepAlive := w.keepAlive && !w.bodyUnread.Load() && !w.conn.closing.Load()
	w.keepAlive = w.conn.writer.WriteResponseHead(r, w.method, w.version, keepAlive)
}

func (w *http1Responder) Write(p []byte) (int, error) { return w.conn.writer.Write(p) }

func (w *http1Responder) Flush() error { return w.conn.writer.Flush() }

func (w *http1Responder) End(trailer httpmsg.Header) error { return w.conn.writer.End(trailer) }

func (w *http1Responder) SwitchProtocols(r *httpmsg.Response) (httpmsg.Tunnel, error) {
	w.endInterim()
	w.switched = true
	w.conn.busy.Store(false) // a half-close is no hangup now
	w.conn.writer.WriteInterim(r.Status, r.Header)
	_ = w.conn.socket.SetReadDeadline(time.Time{})
	return tunnel{deadlineWriter{w.conn.clientConn}}, w.Flush()
}

// tunnel is a connection after 101.
type tunnel struct {
	deadlineWriter
}

func (t tunnel) Read(p []byte) (int, error) { return t.reader.Read(p) }

func (t tunnel) Close() error { return t.socket.Close() }

// http1Body leaves the connection alone once it has ended: whoever reads it
// may outlive the request.
type http1Body struct {
	httpmsg.Body
	responder      *http1Responder
	expectContinue bool
}

func (b *http1Body) Read(p []byte) (int, error) {
	if !b.responder.bodyUnread.Load() {
		return 0, io.EOF
	}
	if b.expectContinue {
		b.expectContinue = false
		b.responder.WriteInterim(http.StatusContinue, nil)
	}
	n, err := b.Body.Read(p)
	if httpmsg.IsEOF(err) {
		b.responder.bodyUnread.Store(false)
	}
	return n, err
}
