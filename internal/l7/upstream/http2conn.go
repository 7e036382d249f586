package upstream

import (
	"context"
	"net"
	"net/http"
	"slices"
	"time"
)

const (
	streamWindow = 256 << 10
	// A connection that has been silent for this long is pinged. gRPC servers
	// hang up on clients that ping more often than every five minutes.
	pingAfter = 6 * time.Minute
)

// sharedConn is an HTTP/2 connection. b.mu guards its fields.
type sharedConn struct {
	*http.ClientConn
	born, used time.Time
	streams    int
	served     bool
	spent      bool // it takes no more requests
}

// dialing is a connection that all who need one wait for.
type dialing struct {
	done    chan struct{}
	err     error
	waiting int
}

// takeShared reserves a stream on the first connection that has room, and
// reports whether that has served before.
func (b *Backend) takeShared(ctx context.Context, call *Call) (c *sharedConn, served bool, err error) {
	p := place{limit: call.MaxPending}
	defer b.leave(&p)
	b.mu.Lock()
	defer b.mu.Unlock()
	for dials := 0; ; {
		now := time.Now()
		b.closeIdleShared(func(born, used time.Time) bool {
			return call.Fresh && dials == 0 || b.expired(born, used, now)
		})
		for _, c := range b.shared {
			if !c.spent && c.streams < b.options.MaxStreams && now.Sub(c.born) < b.options.MaxAge && c.Reserve() == nil {
				c.streams++
				b.wake() // there may be room for the next as well
				return c, c.served, nil
			}
		}
		if b.dialing == nil && b.open >= b.options.MaxConnections {
			// An idle connection that would not take a stream is of no use.
			b.closeIdleSerial(func(_, _ time.Time) bool { return true })
			b.closeOneIdleShared()
		}
		// A backend that accepts and hangs up must not be dialled without end.
		if dials > 1 && len(b.shared) == 0 {
			return nil, false, errHangsUp
		}
		if b.dialing == nil && b.open < b.options.MaxConnections {
			b.open++
			b.dialing = &dialing{done: make(chan struct{})}
			go b.dialShared(b.dialing)
		}
		if b.dialing != nil {
			dials++
			err = b.awaitDial(ctx, b.dialing)
		} else {
			err = b.wait(ctx, &p)
		}
		if err != nil {
			return nil, false, err
		}
	}
}

// awaitDial lets go of b.mu while it waits.
func (b *Backend) awaitDial(ctx context.Context, d *dialing) error {
	d.waiting++
	b.mu.Unlock()
	select {
	case <-d.done:
	case <-ctx.Done():
	}
	b.mu.Lock()
	if d.waiting--; b.dialing == d {
		return context.Cause(ctx)
	}
	return d.err
}

func (b *Backend) dialShared(d *dialing) {
	greeted := &greetedConn{heard: make(chan struct{})}
	transport := &http.Transport{
		// Hiding the connection's type keeps net/http out of TLS, which dial has done.
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			w, err := b.dial(ctx, "h2")
			greeted.Conn = w.Conn
			return greeted, err
		},
		Protocols: new(http.Protocols), DisableCompression: true,
		ExpectContinueTimeout: continuePatience, MaxResponseHeaderBytes: maxResponseHeader,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow, SendPingTimeout: pingAfter},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	conn, err := transport.NewClientConn(context.Background(), "http", b.options.Address.String())
	if err == nil {
		if err = greeted.await(b.options.ConnectTimeout); err != nil {
			conn.Close()
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if d.err, b.dialing = err, nil; err != nil {
		b.vacate()
	} else {
		now := time.Now()
		b.shared = append(b.shared, &sharedConn{ClientConn: conn, born: now, used: now, spent: b.retired && d.waiting == 0})
		// Those who asked for it may all have left.
		b.closeSpent()
		b.wake()
	}
	close(d.done)
}

func (b *Backend) releaseShared(c *sharedConn, served, spent bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c.streams--
	c.used, c.served, c.spent = time.Now(), c.served || served, c.spent || spent || b.retired
	b.closeSpent()
	b.wake()
}

func (b *Backend) closeSpent() { b.closeIdleShared(func(_, _ time.Time) bool { return false }) }

func (b *Backend) closeIdleShared(due func(born, used time.Time) bool) {
	b.shared = slices.DeleteFunc(b.shared, func(c *sharedConn) bool {
		gone := c.streams == 0 && (c.spent || c.Err() != nil || due(c.born, c.used))
		if gone {
			go c.Close() // it may wait to say goodbye
			b.vacate()
		}
		return gone
	})
}

func (b *Backend) closeOneIdleShared() bool {
	before := b.open
	b.closeIdleShared(func(_, _ time.Time) bool { return b.open == before })
	return b.open < before
}
