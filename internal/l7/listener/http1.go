package listener

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// http1Conn is an HTTP/1.1 connection: one request at a time.
type http1Conn struct {
	*clientConn
	reader    *http1.Reader // nil while it is parked with nothing buffered
	writer    *http1.Writer // nil while it is parked
	first     bool          // no request has come yet
	idleUntil time.Time     // when it is closed, unless a request has begun; zero until it idles

	serving   atomic.Pointer[http1Responder] // nil between requests
	polling   atomic.Bool                    // checkHangup is due
	sentAhead int                            // bytes of responseStart; the interimGate orders its uses
}

// serve answers requests until the connection ends, is parked or becomes a tunnel.
func (c *http1Conn) serve() (passedOn bool) {
	if c.reader == nil {
		c.reader = http1.NewReader(c.Conn, c.Limits.HeaderSize)
	}
	c.writer = http1.NewWriter(c)
	for {
		idle, err := c.Socket.ReadSoon(c.reader.AwaitRequest)
		if idle && c.idleUntil.IsZero() {
			c.idleUntil = time.Now().Add(c.IdleTimeout)
		}
		switch {
		case idle && time.Now().Before(c.idleUntil):
			c.park()
			return true
		case idle || err != nil:
			c.close()
			return false
		}
		c.setHeadDeadline()
		if c.first && c.speaksHTTP2() {
			c.serveHTTP2(c.reader.PeekBuffered())
			return false
		}
		c.first = false
		if w := c.serveRequest(); w == nil || !w.keepAlive || w.switched {
			return w != nil && w.switched
		}
		c.idleUntil = time.Time{}
	}
}

// park frees the buffers and the goroutine until a request comes, the time is up or a drain begins.
func (c *http1Conn) park() {
	if c.reader.Buffered() == 0 {
		c.reader.Release()
		c.reader = nil
	}
	c.writer.Release()
	c.writer = nil
	wait, stop := time.Until(c.idleUntil), func() bool { return false }
	if c.draining.Err() == nil {
		stop = context.AfterFunc(c.draining, c.Socket.Wake)
	} else if wait > drainGrace {
		wait, c.idleUntil = drainGrace, time.Now().Add(drainGrace)
	}
	timer := time.AfterFunc(wait, c.Socket.Wake)
	c.Socket.Park(func() {
		growStack(false)
		stop()
		timer.Stop()
		c.run(c.serve)
	})
}

// close ends a connection that has no request. With TLS, it sends close_notify (RFC 9112, section 9.8).
func (c *http1Conn) close() {
	c.Conn.Close()
	c.releaseBuffers()
}

// releaseBuffers must not be called while a request's body may still be read.
func (c *http1Conn) releaseBuffers() {
	c.reader.Release()
	c.writer.Release()
	c.reader, c.writer = nil, nil
}

// setHeadDeadline limits the wait for the rest of a head. The first shares the handshake's time.
func (c *http1Conn) setHeadDeadline() {
	if c.first {
		_ = c.Socket.SetReadDeadline(c.idleUntil)
	} else if !bytes.HasSuffix(c.reader.PeekBuffered(), []byte("\r\n\r\n")) {
		_ = c.Socket.SetReadDeadline(time.Now().Add(c.Timeouts.Header))
	}
}

// speaksHTTP2 looks for the cleartext preface, which starts with the reserved method PRI.
// No HTTP/1 request is shorter than four bytes, so the peek cannot stall one.
func (c *http1Conn) speaksHTTP2() bool {
	start, _ := c.reader.Peek(4)
	return c.info.TLS == nil && string(start) == "PRI "
}

// serveRequest reads a request and answers it. It returns nil after a failure.
func (c *http1Conn) serveRequest() *http1Responder {
	head := bytes.HasPrefix(c.reader.PeekBuffered(), []byte(http.MethodHead+" "))
	request, keepAlive, err := c.reader.ReadRequest()
	if err != nil {
		c.reject(err, head)
		return nil
	}
	w := &http1Responder{Writer: c.writer, conn: c, method: request.Method, version: request.Proto, keepAlive: keepAlive}
	c.attachBody(request, w)
	c.serving.Store(w)
	c.watchHangup()
	err = c.service().Serve(&c.ctx, &c.info, request, w)
	c.serving.Store(nil)
	w.endInterim()
	switch {
	case err != nil:
		if w.version == http1.Version10 {
			c.Socket.Reset() // a FIN would look like the end of the body
		}
		return nil
	case w.switched:
	case w.bodyUnread.Load():
		w.keepAlive = false
		c.lingeringClose(uploadLinger)
	case !keepAlive:
		c.close()
	case !w.keepAlive:
		c.lingeringClose(lingerTimeout)
	}
	return w
}

// reject answers a request that could not be parsed. If it began with HEAD, the
// response has no body.
func (c *http1Conn) reject(err error, head bool) {
	malformed, ok := errors.AsType[*httpmsg.Malformed](err)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		malformed = &httpmsg.Malformed{Status: http.StatusRequestTimeout, Reason: "the header took too long"}
	} else if !ok {
		return
	}
	w := &http1Responder{Writer: c.writer, conn: c, version: http1.Version11}
	if head {
		w.method = http.MethodHead
	}
	if err := c.service().Reject(&c.info, w.method, malformed, w); err == nil {
		c.lingeringClose(uploadLinger)
	}
}

// attachBody copies a small body that has already arrived into memory, and streams any other.
func (c *http1Conn) attachBody(r *httpmsg.Request, w *http1Responder) {
	switch {
	case r.Body == nil:
	case r.Length > 0 && r.Length <= int64(c.reader.Buffered()):
		content := make([]byte, r.Length)
		_, _ = io.ReadFull(r.Body, content) // it is in the buffer
		r.Body, r.ExpectContinue = &httpmsg.MemoryBody{Unread: content}, false
	default:
		_ = c.Socket.SetReadDeadline(time.Time{}) // the handler enforces the body timeout
		w.bodyUnread.Store(true)
		w.awaitsContinue = r.ExpectContinue
		r.Body = &http1Body{Body: r.Body, responder: w}
	}
}
