package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"example.com/fwd/internal/wire/http1"
)

// serialConn is an HTTP/1.1 connection: one exchange at a time.
type serialConn struct {
	wire
	reader     *http1.Reader
	writer     *http1.Writer
	born, used time.Time // used is zero until it has served
	abort      func()
}

// takeSerial returns an idle connection, which may have been closed, or a new one.
func (b *Backend) takeSerial(ctx context.Context, call *Call) (*serialConn, error) {
	p := place{limit: call.MaxPending}
	defer b.leave(&p)
	b.mu.Lock()
	for {
		full := b.open >= b.options.MaxConnections
		if last := len(b.idle) - 1; last >= 0 && (!call.Fresh || full) {
			c := b.idle[last]
			b.idle = slices.Delete(b.idle, last, last+1)
			b.mu.Unlock()
			if !call.Fresh && !b.expired(c.born, c.used, time.Now()) {
				return c, nil
			}
			b.mu.Lock()
			b.dropSerial(c)
		} else if !full {
			b.open++
			b.mu.Unlock()
			return b.dialSerial(ctx)
		} else if !b.closeOneIdleShared() {
			if err := b.wait(ctx, &p); err != nil {
				b.mu.Unlock()
				return nil, err
			}
		}
	}
}

func (b *Backend) dialSerial(ctx context.Context) (*serialConn, error) {
	w, err := b.dial(ctx, "http/1.1")
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil {
		b.vacate()
		return nil, err
	}
	c := &serialConn{
		wire: w, born: time.Now(), abort: func() { w.socket.Close() },
		reader: http1.NewReader(w.Conn, maxResponseHeader), writer: http1.NewWriter(w.Conn),
	}
	b.serial[c] = struct{}{}
	return c, nil
}

// drained reports whether nothing beyond the response has been taken from the socket.
func (c *serialConn) drained() bool {
	if !c.secured() {
		return c.reader.Buffered() == 0
	}
	// TLS has a buffer of its own, which only a read can see.
	_ = c.SetReadDeadline(time.Unix(1, 0))
	_, err := c.reader.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded) && c.SetReadDeadline(time.Time{}) == nil
}

func (b *Backend) releaseSerial(c *serialConn, reusable bool) {
	reusable = reusable && c.drained()
	c.used = time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	if !reusable || b.retired {
		b.dropSerial(c)
		return
	}
	b.idle = append(b.idle, c)
	b.wake()
}

// dropSerial closes a connection that is not in the idle list. b.mu is held.
func (b *Backend) dropSerial(c *serialConn) {
	if c.secured() {
		go c.Close() // the closure alert may have to wait
	} else {
		c.abort()
	}
	delete(b.serial, c)
	b.vacate()
}

func (b *Backend) closeIdleSerial(due func(born, used time.Time) bool) {
	b.idle = slices.DeleteFunc(b.idle, func(c *serialConn) bool {
		gone := due(c.born, c.used) || !c.raw.Quiet()
		if gone {
			b.dropSerial(c)
		}
		return gone
	})
}

// tunnel is a connection after 101.
type tunnel struct {
	*serialConn
}

func (t tunnel) Read(p []byte) (int, error) {
	n, err := t.reader.Read(p)
	if errors.Is(err, errNoAlert) { // WebSocket has its own way to say that it is complete
		err = io.EOF
	}
	return n, err
}

func (t tunnel) Close() error { return t.socket.Close() }

func (t tunnel) CloseWrite() error {
	if secured, ok := t.Conn.(*tls.Conn); ok {
		if err := secured.CloseWrite(); err != nil {
			return err
		}
	}
	return t.socket.CloseWrite()
}
