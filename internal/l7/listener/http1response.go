package listener

import (
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// reply is the response to one HTTP/1.1 request.
type reply struct {
	conn            *serial
	method, version string
	persists        bool
	switched        bool
	unread          atomic.Bool // the request's body has not ended

	mu    sync.Mutex // interim responses come from other goroutines
	final bool
}

func (w *reply) Inform(status int, header httpmsg.Header) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.final && w.version != http1.Version10 {
		w.conn.writer.Interim(status, header)
		_ = w.Flush() // the final response meets the same error
	}
}

// close ends the time for interim responses.
func (w *reply) close() {
	w.mu.Lock()
	w.final = true
	w.mu.Unlock()
}

func (w *reply) Begin(r *httpmsg.Response) {
	w.close()
	// Where the next request begins is not known until this one's body has ended.
	persists := w.persists && !w.unread.Load() && !w.conn.ending.Load()
	w.persists = w.conn.writer.Response(r, w.method, w.version, persists)
}

func (w *reply) Write(p []byte) (int, error) { return w.conn.writer.Write(p) }

func (w *reply) Flush() error { return w.conn.writer.Flush() }

func (w *reply) End(trailer httpmsg.Header) error { return w.conn.writer.End(trailer) }

func (w *reply) Switch(r *httpmsg.Response) (httpmsg.Stream, error) {
	w.close()
	w.switched = true
	w.conn.busy.Store(false) // a half-close is no hangup now
	w.conn.writer.Interim(r.Status, r.Header)
	_ = w.conn.socket.SetReadDeadline(time.Time{})
	return tunnel{patientWriter{w.conn.client}}, w.Flush()
}

// tunnel is a connection after 101.
type tunnel struct {
	patientWriter
}

func (t tunnel) Read(p []byte) (int, error) { return t.reader.Read(p) }

func (t tunnel) Close() error { return t.socket.Close() }

// serialBody leaves the connection alone once it has ended: whoever reads it
// may outlive the request.
type serialBody struct {
	httpmsg.Body
	reply    *reply
	expected bool
}

func (b *serialBody) Read(p []byte) (int, error) {
	if !b.reply.unread.Load() {
		return 0, io.EOF
	}
	if b.expected {
		b.expected = false
		b.reply.Inform(http.StatusContinue, nil)
	}
	n, err := b.Body.Read(p)
	if httpmsg.Ended(err) {
		b.reply.unread.Store(false)
	}
	return n, err
}
