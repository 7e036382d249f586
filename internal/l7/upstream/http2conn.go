package upstream

import (
	"context"
	"net"
	"net/http"
	"slices"
	"time"

	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	streamWindow = 256 << 10
	// A connection that has been silent for this long is pinged. gRPC servers
	// hang up on clients that ping more often than every five minutes.
	pingAfter = 6 * time.Minute
)

// http2Conn is an HTTP/2 connection. The pool's mu guards its fields.
type http2Conn struct {
	*http.ClientConn
	created, lastUsed time.Time
	streams           int
	owner             *httpmsg.ConnInfo // nil: shared
	reused            bool              // it has carried a response
	draining          bool              // it takes no more requests
}

// pendingDial is an HTTP/2 dial in progress, which all waiting requests share.
type pendingDial struct {
	done    chan struct{}
	err     error
	waiting int
}

// acquireHTTP2 reserves a stream on the first connection that has room, dialling or
// waiting if none has. It reports whether the connection has carried a response before.
func (p *ConnPool) acquireHTTP2(ctx context.Context, call *Call) (c *http2Conn, reused bool, err error) {
	w := waiter{maxPending: call.MaxPending}
	defer p.stopWaiting(&w)
	p.mu.Lock()
	defer p.mu.Unlock()
	for dials := 0; ; {
		now := time.Now()
		p.closeIdleHTTP2Locked(func(created, lastUsed time.Time) bool {
			return call.Fresh && dials == 0 || p.expired(created, lastUsed, now)
		})
		c := p.reserveLocked(func(c *http2Conn) bool {
			return c.owner == call.Owner && (c.owner != nil || now.Sub(c.created) < p.options.MaxAge)
		})
		if c == nil && call.Owner != nil {
			c = p.reserveLocked(func(c *http2Conn) bool { return c.owner == nil && c.streams == 0 })
		}
		if c != nil {
			c.owner = call.Owner
			p.wakeLocked() // there may be room for the next waiter too
			return c, c.reused, nil
		}
		if p.dialing == nil && p.open >= p.options.MaxConnections {
			// Make room for a dial by closing idle connections, none of which took the stream.
			p.closeIdleHTTP1Locked(always)
			p.closeOneIdleHTTP2Locked()
		}
		// Do not keep dialling a backend that accepts and then closes at once.
		if dials > 1 && len(p.http2Conns) == 0 {
			return nil, false, errClosesAtOnce
		}
		if p.dialing == nil && p.open < p.options.MaxConnections {
			p.open++
			p.dialing = &pendingDial{done: make(chan struct{})}
			go p.dialHTTP2(p.dialing)
		}
		if p.dialing != nil {
			dials++
			err = p.unlockToAwaitDialLocked(ctx, p.dialing)
		} else {
			err = p.unlockToWaitLocked(ctx, &w)
		}
		if err != nil {
			return nil, false, err
		}
	}
}

// reserveLocked reserves a stream on the first suitable connection that has room, or returns nil.
func (p *ConnPool) reserveLocked(suitable func(*http2Conn) bool) *http2Conn {
	for _, c := range p.http2Conns {
		if c.draining || c.streams >= p.options.MaxStreams || !suitable(c) {
			continue
		}
		if err := c.Reserve(); err == nil {
			c.streams++
			return c
		}
	}
	return nil
}

// unlockToAwaitDialLocked releases p.mu until the dial or ctx ends, and then takes it again.
func (p *ConnPool) unlockToAwaitDialLocked(ctx context.Context, d *pendingDial) error {
	d.waiting++
	p.mu.Unlock()
	select {
	case <-d.done:
	case <-ctx.Done():
	}
	p.mu.Lock()
	d.waiting--
	if p.dialing == d {
		return context.Cause(ctx)
	}
	return d.err
}

func (p *ConnPool) connectHTTP2() (*http.ClientConn, error) {
	watched := &settingsConn{received: make(chan struct{})}
	transport := &http.Transport{
		// dial does the TLS handshake. The wrapper hides that, so net/http sees cleartext.
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			w, err := p.dial(ctx, "h2")
			watched.Conn = w.Conn
			return watched, err
		},
		Protocols: new(http.Protocols), DisableCompression: true,
		ExpectContinueTimeout: continueTimeout, MaxResponseHeaderBytes: maxResponseHeader,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow, SendPingTimeout: pingAfter},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	conn, err := transport.NewClientConn(context.Background(), "http", p.options.Address.String())
	if err == nil && !concurrent.Await(watched.received, p.options.ConnectTimeout) {
		conn.Close()
		return nil, errNoSettings
	}
	return conn, err
}

func (p *ConnPool) dialHTTP2(d *pendingDial) {
	var conn *http.ClientConn
	var err error
	if panicked := panics.Catch(func() { conn, err = p.connectHTTP2() }); panicked != nil {
		err = panicked
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	d.err, p.dialing = err, nil
	if err != nil {
		p.freeSlotLocked()
	} else {
		now := time.Now()
		p.http2Conns = append(p.http2Conns, &http2Conn{ClientConn: conn, created: now, lastUsed: now, draining: p.draining && d.waiting == 0})
		// If the pool is draining and every waiter has left, the connection is not needed.
		p.closeDrainedHTTP2Locked()
		p.wakeLocked()
	}
	close(d.done)
}

func (p *ConnPool) releaseHTTP2(c *http2Conn, reused, draining bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.streams--
	c.lastUsed, c.reused, c.draining = time.Now(), c.reused || reused, c.draining || draining || p.draining || p.orphanedLocked(c.owner)
	p.closeDrainedHTTP2Locked()
	p.wakeLocked()
}

func (p *ConnPool) closeDrainedHTTP2Locked() {
	p.closeIdleHTTP2Locked(func(_, _ time.Time) bool { return false })
}

func (p *ConnPool) closeIdleHTTP2Locked(shouldClose func(created, lastUsed time.Time) bool) {
	p.http2Conns = slices.DeleteFunc(p.http2Conns, func(c *http2Conn) bool {
		closing := c.streams == 0 && (c.draining || c.Err() != nil || c.owner == nil && shouldClose(c.created, c.lastUsed))
		if closing {
			go closeContained(c) // closing may block on a write
			p.freeSlotLocked()
		}
		return closing
	})
}

func (p *ConnPool) closeOneIdleHTTP2Locked() bool {
	before := p.open
	p.closeIdleHTTP2Locked(func(_, _ time.Time) bool { return p.open == before })
	return p.open < before
}
