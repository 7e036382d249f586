package listener

import (
	"io"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/panics"
)

// A client that has gone and one that has only closed its sending side look the same, until
// they are sent something: the first then resets the connection. So while a response is awaited,
// the start that all responses share is sent ahead of it, a byte at a time.
const (
	responseStart = "HTTP/1.1 "
	// hangupInterval is how often the socket of a running request is polled.
	hangupInterval = 250 * time.Millisecond
	// silentPolls is how long a client is kept that closed its side in the middle of a response,
	// while the backend sends nothing that would test it.
	silentPolls = 8
)

// halfClose is what is known of a client that has closed its side during a request.
type halfClose struct {
	polls uint   // since it was seen; 0: it has not been
	acked uint64 // the bytes that the client had acknowledged by then
}

// watchHangup starts polling, unless that is still running from an earlier request.
func (c *http1Conn) watchHangup() {
	if running := c.polling.Swap(true); !running {
		time.AfterFunc(hangupInterval, panics.Contained(c.checkHangup))
	}
}

func (c *http1Conn) checkHangup() {
	c.polling.Store(false)
	w := c.serving.Load()
	if w == nil {
		return
	}
	if gone := w.poll(); gone && c.serving.Load() == w {
		c.abort()
	} else {
		c.watchHangup()
	}
}

// poll reports whether the client has gone.
func (w *http1Responder) poll() (gone bool) {
	info, err := w.conn.Socket.Info()
	if err != nil || info.State != unix.BPF_TCP_CLOSE_WAIT {
		return err != nil || info.State != unix.BPF_TCP_ESTABLISHED
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	c, h := w.conn, &w.halfClose
	if h.polls == 0 {
		h.acked = info.Bytes_acked
	}
	h.polls++
	if w.final {
		tested := info.Bytes_acked > h.acked || info.Unacked+info.Notsent_bytes > 0
		return !tested && h.polls > silentPolls && !w.bodyUnread.Load()
	}
	// The pauses double, because the client may yet leave.
	if due := h.polls&(h.polls-1) == 0; due && c.sentAhead < len(responseStart) {
		_, err = io.WriteString(&c.Stream, responseStart[c.sentAhead:][:1])
		c.sentAhead++
	}
	return err != nil
}

// Flush notes, when a response begins to stream, whether this already tests a half-closed client.
func (w *http1Responder) Flush() error {
	if !w.flushed {
		w.flushed = true
		w.poll()
	}
	return w.Writer.Flush()
}

// Write sends a part of a response, without what has been sent ahead.
func (c *http1Conn) Write(p []byte) (int, error) {
	c.Socket.Yield()
	skip := min(c.sentAhead, len(p))
	c.sentAhead -= skip
	n, err := c.Stream.Write(p[skip:])
	return skip + n, err
}
