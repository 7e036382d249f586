package listener

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// hangupInterval is how often the socket of a running request is polled for a
// disconnect. Most requests end sooner, and so never need a goroutine for that.
const hangupInterval = 250 * time.Millisecond

// http1Conn is an HTTP/1.1 connection: one request at a time.
type http1Conn struct {
	*clientConn
	writer      *http1.Writer
	cancel      context.CancelFunc
	hangupTimer *time.Timer
	busy        atomic.Bool // a request is being served

	mu      sync.Mutex // guards idle, and orders the read deadlines of awaitRequest and startDrain
	idle    bool
	closing atomic.Bool
}

func (c *http1Conn) serve(ctx context.Context) {
	c.writer = http1.NewWriter(deadlineWriter{c.clientConn})
	c.hangupTimer = time.AfterFunc(hangupInterval, panics.Contained(c.checkHangup))
	defer c.hangupTimer.Stop()
	defer context.AfterFunc(c.draining, panics.Contained(c.startDrain))()
	for wait := time.Duration(0); c.awaitRequest(wait); wait = c.IdleTimeout {
		head := bytes.HasPrefix(c.reader.PeekBuffered(), []byte(http.MethodHead+" "))
		request, keepAlive, err := c.reader.ReadRequest()
		if err != nil {
			c.reject(err, head)
			return
		}
		w := &http1Responder{Writer: c.writer, conn: c, method: request.Method, version: request.Proto, keepAlive: keepAlive}
		c.attachBody(request, w)
		c.busy.Store(true)
		c.hangupTimer.Reset(hangupInterval)
		err = c.service().Serve(ctx, &c.info, request, w)
		c.busy.Store(false)
		c.hangupTimer.Stop()
		w.endInterim()
		switch {
		case err != nil && w.version == http1.Version10:
			_ = c.socket.SetLinger(0) // reset, because a FIN would look like the end of the body
			return
		case err != nil || w.switched:
			return
		case w.bodyUnread.Load():
			c.lingeringClose(uploadLinger)
			return
		case !keepAlive:
			c.Close()
			return
		case !w.keepAlive:
			c.lingeringClose(lingerTimeout)
			return
		}
	}
	c.Close() // with TLS, this sends close_notify (RFC 9112, section 9.8)
}

// awaitRequest waits up to limit for a request's first byte, and then sets the
// deadline for its head. The first request passes 0, to keep the handshake's deadline.
func (c *http1Conn) awaitRequest(limit time.Duration) bool {
	c.mu.Lock()
	c.idle = true
	if c.closing.Load() {
		limit = drainGrace
	}
	if limit > 0 {
		_ = c.socket.SetReadDeadline(time.Now().Add(limit))
	}
	c.mu.Unlock()
	err := c.reader.AwaitRequest()
	c.mu.Lock()
	c.idle = false
	c.mu.Unlock()
	if limit > 0 && !bytes.HasSuffix(c.reader.PeekBuffered(), []byte("\r\n\r\n")) {
		_ = c.socket.SetReadDeadline(time.Now().Add(c.Timeouts.Header))
	}
	return err == nil
}

func (c *http1Conn) startDrain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closing.Store(true)
	if c.idle {
		_ = c.socket.SetReadDeadline(time.Now().Add(drainGrace))
	}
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
		_ = c.socket.SetReadDeadline(time.Time{}) // the handler enforces the body timeout
		w.bodyUnread.Store(true)
		w.awaitsContinue = r.ExpectContinue
		r.Body = &http1Body{Body: r.Body, responder: w}
	}
}

func (c *http1Conn) checkHangup() {
	raw, err := c.socket.SyscallConn()
	if err != nil || !c.busy.Load() {
		return
	}
	events := [1]unix.PollFd{{Events: unix.POLLRDHUP}}
	err = raw.Control(func(fd uintptr) {
		events[0].Fd = int32(fd)
		_, _ = unix.Poll(events[:], 0) // after an error there are no events, and the timer polls again
	})
	if err != nil || events[0].Revents != 0 && c.busy.Load() {
		c.cancel()
	} else {
		c.hangupTimer.Reset(hangupInterval)
	}
}

// deadlineWriter sets a deadline for each write, to drop a client that stops reading.
type deadlineWriter struct {
	*clientConn
}

func (w deadlineWriter) Write(p []byte) (int, error) {
	_ = w.socket.SetWriteDeadline(time.Now().Add(w.Timeouts.Body))
	return w.Conn.Write(p)
}
