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

	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// lookEvery is how often a request that is still under way has its socket
// looked at. Most end sooner, and so need no goroutine to watch for a hangup.
const lookEvery = 250 * time.Millisecond

// serial is an HTTP/1.1 connection: one request at a time.
type serial struct {
	*client
	writer *http1.Writer
	gone   context.CancelFunc
	look   *time.Timer
	busy   atomic.Bool

	mu     sync.Mutex
	idle   bool
	ending atomic.Bool
}

func (c *serial) serve(ctx context.Context) {
	c.writer = http1.NewWriter(patientWriter{c.client})
	c.look = time.AfterFunc(lookEvery, c.lookForHangup)
	defer c.look.Stop()
	defer context.AfterFunc(c.over, c.windDown)()
	for wait := time.Duration(0); c.await(wait); wait = c.Idle {
		head := bytes.HasPrefix(c.reader.Waiting(), []byte(http.MethodHead+" "))
		request, persists, err := c.reader.ReadRequest()
		if err != nil {
			c.refuse(err, head)
			return
		}
		w := &reply{conn: c, method: request.Method, version: request.Proto, persists: persists}
		c.attachBody(request, w)
		c.busy.Store(true)
		c.look.Reset(lookEvery)
		err = c.service().Serve(ctx, &c.peer, request, w)
		c.busy.Store(false)
		c.look.Stop()
		switch w.close(); {
		case err != nil && w.version == http1.Version10:
			_ = c.socket.SetLinger(0) // an orderly close could pass for the body's end
			return
		case err != nil || w.switched:
			return
		case !persists && !w.unread.Load():
			c.Close()
			return
		case !w.persists:
			c.closeGently()
			return
		}
	}
	c.Close() // with TLS's closure alert (RFC 9112, section 9.8)
}

// await waits for a request to begin, and leaves a deadline for its head. The
// first request shares the handshake's.
func (c *serial) await(limit time.Duration) bool {
	c.mu.Lock()
	if c.idle = true; c.ending.Load() {
		limit = grace
	}
	if limit > 0 {
		_ = c.socket.SetReadDeadline(time.Now().Add(limit))
	}
	c.mu.Unlock()
	err := c.reader.AwaitRequest()
	c.mu.Lock()
	c.idle = false
	c.mu.Unlock()
	if limit > 0 && !bytes.HasSuffix(c.reader.Waiting(), []byte("\r\n\r\n")) {
		_ = c.socket.SetReadDeadline(time.Now().Add(c.Timeouts.Header))
	}
	return err == nil
}

func (c *serial) windDown() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ending.Store(true); c.idle {
		_ = c.socket.SetReadDeadline(time.Now().Add(grace))
	}
}

// refuse answers what could not be read. Even so, the answer to HEAD has no body.
func (c *serial) refuse(err error, head bool) {
	why, malformed := errors.AsType[*httpmsg.Malformed](err)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		why = &httpmsg.Malformed{Status: http.StatusRequestTimeout, Reason: "the header took too long"}
	} else if !malformed {
		return
	}
	w := &reply{conn: c, version: http1.Version11}
	if head {
		w.method = http.MethodHead
	}
	if c.service().Refuse(&c.peer, w.method, why, w) == nil {
		c.closeGently()
	}
}

// attachBody takes a small body that has arrived already, and streams any other.
func (c *serial) attachBody(r *httpmsg.Request, w *reply) {
	switch {
	case r.Body == nil:
	case r.Length > 0 && r.Length <= int64(c.reader.Buffered()):
		whole := make([]byte, r.Length)
		_, _ = io.ReadFull(r.Body, whole) // it is in the buffer
		r.Body, r.Continue = &httpmsg.Whole{Rest: whole}, false
	default:
		_ = c.socket.SetReadDeadline(time.Time{}) // the handler knows when a silence is too long
		w.unread.Store(true)
		r.Body = &serialBody{Body: r.Body, reply: w, expected: r.Continue}
	}
}

func (c *serial) lookForHangup() {
	raw, err := c.socket.SyscallConn()
	if err != nil || !c.busy.Load() {
		return
	}
	events := [1]unix.PollFd{{Events: unix.POLLRDHUP}}
	err = raw.Control(func(fd uintptr) {
		events[0].Fd = int32(fd)
		_, _ = unix.Poll(events[:], 0) // no events then, and another look later
	})
	if err != nil || events[0].Revents != 0 && c.busy.Load() {
		c.gone()
	} else {
		c.look.Reset(lookEvery)
	}
}

// patientWriter gives up on a client that does not read.
type patientWriter struct {
	*client
}

func (w patientWriter) Write(p []byte) (int, error) {
	_ = w.socket.SetWriteDeadline(time.Now().Add(w.Timeouts.Body))
	return w.Conn.Write(p)
}
