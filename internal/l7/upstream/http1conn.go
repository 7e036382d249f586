package upstream

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// http1Conn is an HTTP/1.1 connection: one exchange at a time.
type http1Conn struct {
	transportConn
	reader            *http1.Reader
	writer            *http1.Writer
	created, lastUsed time.Time // lastUsed is zero until the first exchange ends
	abort             func()
}

// acquireHTTP1 returns an idle connection, which the backend may have closed, or
// dials a new one. At the connection limit it waits.
func (p *ConnPool) acquireHTTP1(ctx context.Context, call *Call) (*http1Conn, error) {
	w := waiter{maxPending: call.MaxPending}
	defer p.stopWaiting(&w)
	p.mu.Lock()
	if !call.Fresh {
		if c := p.takePrivateLocked(call.Owner); c != nil {
			p.mu.Unlock()
			return c, nil
		}
	}
	for {
		full := p.open >= p.options.MaxConnections
		if last := len(p.idleHTTP1) - 1; last >= 0 && (!call.Fresh || full) {
			c := p.idleHTTP1[last]
			p.idleHTTP1 = slices.Delete(p.idleHTTP1, last, last+1)
			p.mu.Unlock()
			if !call.Fresh && !p.expired(c.created, c.lastUsed, time.Now()) {
				return c, nil
			}
			p.mu.Lock()
			p.closeHTTP1Locked(c)
		} else if !full {
			p.open++
			p.mu.Unlock()
			return p.dialHTTP1(ctx)
		} else if freed := p.closeOneIdleHTTP2Locked(); !freed {
			if err := p.unlockToWaitLocked(ctx, &w); err != nil {
				p.mu.Unlock()
				return nil, err
			}
		}
	}
}

func (p *ConnPool) dialHTTP1(ctx context.Context) (*http1Conn, error) {
	conn, err := p.dial(ctx, "http/1.1")
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil {
		p.freeSlotLocked()
		return nil, err
	}
	c := &http1Conn{
		transportConn: conn, created: time.Now(), abort: conn.raw.Reset,
		reader: http1.NewReader(conn.Conn, maxResponseHeader), writer: http1.NewWriter(conn.Conn),
	}
	p.http1Conns[c] = struct{}{}
	return c, nil
}

// checkNoExtraBytes reports whether the read buffers are empty after a response.
func (c *http1Conn) checkNoExtraBytes() bool {
	if !c.isTLS() {
		return c.reader.Buffered() == 0
	}
	// crypto/tls has its own buffer. A read with an expired deadline shows whether it is empty.
	_ = c.SetReadDeadline(time.Unix(1, 0))
	_, err := c.reader.Peek(1)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	return c.SetReadDeadline(time.Time{}) == nil
}

func (p *ConnPool) releaseHTTP1(c *http1Conn, owner *httpmsg.ConnInfo, reusable bool) {
	if reusable {
		reusable = !c.reader.Repaired() && c.checkNoExtraBytes()
	}
	c.lastUsed = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !reusable || p.draining || p.orphanedLocked(owner):
		p.closeHTTP1Locked(c)
	case owner != nil:
		p.private[owner] = append(p.private[owner], c)
	default:
		p.idleHTTP1 = append(p.idleHTTP1, c)
		p.wakeLocked()
	}
}

// closeHTTP1Locked closes a connection that is not in the idle list.
func (p *ConnPool) closeHTTP1Locked(c *http1Conn) {
	if c.isTLS() {
		go closeContained(c) // sending close_notify may block
	} else {
		c.Close()
	}
	delete(p.http1Conns, c)
	p.freeSlotLocked()
}

func (p *ConnPool) closeIdleHTTP1Locked(shouldClose func(created, lastUsed time.Time) bool) {
	p.idleHTTP1 = p.closeAmongLocked(p.idleHTTP1, shouldClose)
}

// closeAmongLocked also closes those that the backend has closed, and returns the rest.
func (p *ConnPool) closeAmongLocked(idle []*http1Conn, shouldClose func(created, lastUsed time.Time) bool) []*http1Conn {
	return slices.DeleteFunc(idle, func(c *http1Conn) bool {
		closing := shouldClose(c.created, c.lastUsed) || !c.raw.IsIdle()
		if closing {
			p.closeHTTP1Locked(c)
		}
		return closing
	})
}

// tunnel is the backend's connection after 101 Switching Protocols.
type tunnel struct {
	rawtcp.Stream
}

func (c *http1Conn) toTunnel() *tunnel {
	t := &tunnel{rawtcp.Stream{Conn: c.Conn, Socket: c.raw}}
	t.BeginTunnel(c.reader.PeekBuffered())
	c.reader.Release()
	c.writer.Release()
	c.reader, c.writer = nil, nil
	return t
}

func (t *tunnel) Read(buf []byte) (int, error) {
	n, err := t.Stream.Read(buf)
	if errors.Is(err, errNoCloseNotify) { // the tunnel's protocol has its own way to end
		err = io.EOF
	}
	return n, err
}
