// Package upstream pools the HTTP/1.1 and HTTP/2 connections to one backend, and
// sends requests over them. An HTTP/1.1 exchange runs on its caller's goroutine,
// with none for the connection, which is the main reason that it is faster than
// net/http. Start reading at Do in connpool.go.
package upstream

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	maxResponseHeader = 256 << 10
	maxInterim        = 16
	// continueTimeout is how long a body waits for a backend that ignores Expect.
	continueTimeout = time.Second
)

// These errors mean that a request got no connection. They are not backend failures.
var (
	ErrTooManyPending = errors.New("too many requests wait for a connection")
	ErrNoConnection   = errors.New("no connection came free within connect_timeout")
)

// ErrHeaderTooLarge means that a request's header exceeds the limit that an HTTP/2 backend announced.
var ErrHeaderTooLarge = &httpmsg.Malformed{Status: http.StatusRequestHeaderFieldsTooLarge, Reason: "the header is too large"}

var errAborted = errors.New("the backend's connections were ended")

// Failure says why a request got no response.
type Failure struct {
	Err error
	// Unsent is set if the backend cannot have acted on the request.
	Unsent bool
	// Stale is set if a reused connection closed before any response, as when the
	// backend times it out for being idle, or if the backend refused the stream.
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
	// OnInterim receives the 1xx responses other than 100 Continue. It may be nil.
	OnInterim func(status int, header httpmsg.Header)
	// Owner, if set, is the only client that the call's connection may serve from now on.
	Owner *httpmsg.ConnInfo
	// Fresh asks for a connection that has not been idle.
	Fresh      bool
	MaxPending int
	// Cancel ends the context of Do, with a panic in the call's own goroutines as the cause.
	Cancel context.CancelCauseFunc
}

// contain runs a part of the call, and cancels the call if that panics.
func (c *Call) contain(part func() error) error {
	err := panics.Try(part)
	if errors.Is(err, panics.ErrPanic) {
		c.Cancel(err)
	}
	return err
}

// Exchange is a response in progress. Close it exactly once, even if the body is unread.
type Exchange interface {
	Response() *httpmsg.Response
	// Upload is nil if the request had no body to send after its head.
	Upload() *Upload
	Close()
}

// ConnPool holds the connections to one backend address. It is safe for concurrent use.
type ConnPool struct {
	options Options

	mu         sync.Mutex // guards the fields below, and those of each http2Conn and pendingDial
	open       int        // connections, including those being dialled
	http1Conns map[*http1Conn]struct{}
	idleHTTP1  []*http1Conn                       // the most recently used last
	private    map[*httpmsg.ConnInfo][]*http1Conn // likewise, by owner, for as long as that is connected
	http2Conns []*http2Conn
	dialing    *pendingDial // the HTTP/2 connection being dialled, or nil
	waiters    list.List    // a channel for each request that waits for a connection or stream
	draining   bool
}

// NewConnPool returns an empty pool. Connections are dialled on demand.
func NewConnPool(options Options) *ConnPool {
	return &ConnPool{options: options, http1Conns: map[*http1Conn]struct{}{}, private: map[*httpmsg.ConnInfo][]*http1Conn{}}
}

// Do sends a request and waits for the head of its response. Cancelling ctx aborts
// the exchange at any stage. Another goroutine may still be reading the request's
// body after Do, and even Close, has returned.
func (p *ConnPool) Do(ctx context.Context, call Call) (Exchange, *Failure) {
	if ctx.Err() != nil { // it would only spoil a connection
		return nil, &Failure{Err: context.Cause(ctx), Unsent: true}
	}
	if call.Owner != nil {
		p.admitOwner(call.Owner)
	}
	if p.options.HTTP2 && call.Request.Upgrade == "" {
		return p.doHTTP2(ctx, call)
	}
	return p.doHTTP1(ctx, call)
}

// Connections returns the number of connections that are open or being dialled.
func (p *ConnPool) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.open
}

// Sweep closes the connections that have been idle too long, or are idle and too old.
// It also closes idle ones that keep a request from a connection, or a client from a descriptor.
func (p *ConnPool) Sweep(now time.Time) {
	short := descriptors.RanOutSince(now.Add(-spareAfter))
	p.closeIdle(func(created, lastUsed time.Time) bool {
		return p.expired(created, lastUsed, now) || short && now.Sub(lastUsed) >= spareAfter
	})
	p.closeIdlePrivate(func(_, lastUsed time.Time) bool { return p.waiters.Len() > 0 && now.Sub(lastUsed) >= spareAfter })
}

// Drain closes each connection as soon as it is idle.
func (p *ConnPool) Drain() {
	p.mu.Lock()
	p.draining = true
	p.mu.Unlock()
	p.closeIdle(always)
	p.closeIdlePrivate(always)
}

// Abort ends every connection now.
func (p *ConnPool) Abort() {
	p.closeIdle(always)
	p.closeIdlePrivate(always)
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.http1Conns {
		c.abort()
	}
	for _, c := range p.http2Conns {
		go closeContained(c)
	}
}

func (p *ConnPool) expired(created, lastUsed, now time.Time) bool {
	return now.Sub(lastUsed) >= p.options.IdleTimeout || now.Sub(created) >= p.options.MaxAge
}

func closeContained(c io.Closer) { panics.Contain(func() { c.Close() }) }

func always(_, _ time.Time) bool { return true }

func (p *ConnPool) closeIdle(shouldClose func(created, lastUsed time.Time) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeIdleHTTP1Locked(shouldClose)
	p.closeIdleHTTP2Locked(shouldClose)
}
