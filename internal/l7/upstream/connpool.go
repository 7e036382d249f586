// Package upstream keeps the connections to one backend and sends requests
// over them. An HTTP/1.1 exchange runs on its caller's goroutine, with no
// goroutine for the connection: that is most of its lead over net/http.
package upstream

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	maxResponseHeader = 256 << 10
	maxInterim        = 16
	// continueTimeout is how long a body waits for a backend that ignores Expect.
	continueTimeout = time.Second
)

// Why a request got no connection, though the backend is not at fault.
var (
	ErrTooManyPending = errors.New("too many requests wait for a connection")
	ErrNoConnection   = errors.New("no connection came free within connect_timeout")
)

// ErrHeaderTooLarge is a request beyond the limit that an HTTP/2 backend has announced.
var ErrHeaderTooLarge = &httpmsg.Malformed{Status: http.StatusRequestHeaderFieldsTooLarge, Reason: "the header is too large"}

var errAborted = errors.New("the backend's connections were ended")

// Failure is a request that got no response.
type Failure struct {
	Err error
	// Unsent is set if the backend cannot have acted on the request.
	Unsent bool
	// Stale is set if a connection that had served before ended without a word,
	// as when the backend closes it for being idle, or if it refused the stream.
	Stale bool
}

// Options describe a backend.
type Options struct {
	config.Upstream
	Address netip.AddrPort
	TLS     *tls.Config // nil: cleartext
	Pending *breaker.Breaker
}

// Call is one attempt at a request.
type Call struct {
	Request *httpmsg.Request
	// OnInterim gets interim responses but 100. It may be nil.
	OnInterim func(status int, header httpmsg.Header)
	// Fresh asks for a connection that has not been idle.
	Fresh      bool
	MaxPending int
}

// Exchange is a response under way. Close it once, whatever has been read.
type Exchange interface {
	Response() *httpmsg.Response
	Close()
}

// ConnPool is safe for concurrent use.
type ConnPool struct {
	options Options

	mu         sync.Mutex
	open       int // connections, with those being made
	http1Conns map[*http1Conn]struct{}
	idleHTTP1  []*http1Conn // the most recently used last
	http2Conns []*http2Conn
	dialing    *pendingDial // of the next shared connection
	waiters    list.List
	draining   bool
}

// NewConnPool makes no connection yet.
func NewConnPool(options Options) *ConnPool {
	return &ConnPool{options: options, http1Conns: map[*http1Conn]struct{}{}}
}

// Do sends a request and waits for the head of its response. The end of ctx
// aborts the exchange at any stage. The request's body may still be being read
// after Do, and even Close, has returned.
func (p *ConnPool) Do(ctx context.Context, call Call) (Exchange, *Failure) {
	if p.options.HTTP2 && !call.Request.WebSocket {
		return p.doHTTP2(ctx, call)
	}
	return p.doHTTP1(ctx, call)
}

// Connections counts those that are open or being made.
func (p *ConnPool) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.open
}

// Sweep closes the connections that have been idle too long, or are idle and too old.
func (p *ConnPool) Sweep(now time.Time) {
	p.closeIdle(func(created, lastUsed time.Time) bool { return p.expired(created, lastUsed, now) })
}

// Drain closes each connection as soon as it is idle.
func (p *ConnPool) Drain() {
	p.mu.Lock()
	p.draining = true
	p.mu.Unlock()
	p.closeIdle(always)
}

// Abort ends every connection now.
func (p *ConnPool) Abort() {
	p.closeIdle(always)
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.http1Conns {
		c.abort()
	}
	for _, c := range p.http2Conns {
		go c.Close()
	}
}

func (p *ConnPool) expired(created, lastUsed, now time.Time) bool {
	return now.Sub(lastUsed) >= p.options.IdleTimeout || now.Sub(created) >= p.options.MaxAge
}

func always(_, _ time.Time) bool { return true }

func (p *ConnPool) closeIdle(shouldClose func(created, lastUsed time.Time) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeIdleHTTP1Locked(shouldClose)
	p.closeIdleHTTP2Locked(shouldClose)
}
