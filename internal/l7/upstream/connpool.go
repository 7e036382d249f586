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
	// continuePatience is how long a body waits for a backend that ignores Expect.
	continuePatience = time.Second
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
	// Inform gets interim responses but 100. It may be nil.
	Inform func(status int, header httpmsg.Header)
	// Fresh asks for a connection that has not been idle.
	Fresh      bool
	MaxPending int
}

// Exchange is a response under way. Close it once, whatever has been read.
type Exchange interface {
	Response() *httpmsg.Response
	Close()
}

// Backend is safe for concurrent use.
type Backend struct {
	options Options

	mu      sync.Mutex
	open    int // connections, with those being made
	serial  map[*serialConn]struct{}
	idle    []*serialConn // the most recently used last
	shared  []*sharedConn
	dialing *dialing // of the next shared connection
	waiters list.List
	retired bool
}

// New makes no connection yet.
func New(options Options) *Backend {
	return &Backend{options: options, serial: map[*serialConn]struct{}{}}
}

// Do sends a request and waits for the head of its response. The end of ctx
// aborts the exchange at any stage. The request's body may still be being read
// after Do, and even Close, has returned.
func (b *Backend) Do(ctx context.Context, call Call) (Exchange, *Failure) {
	if b.options.HTTP2 && !call.Request.WebSocket {
		return b.doShared(ctx, call)
	}
	return b.doSerial(ctx, call)
}

// Connections counts those that are open or being made.
func (b *Backend) Connections() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.open
}

// Sweep closes the connections that have been idle too long, or are idle and too old.
func (b *Backend) Sweep(now time.Time) {
	b.closeIdle(func(born, used time.Time) bool { return b.expired(born, used, now) })
}

// Retire closes each connection as soon as it is idle.
func (b *Backend) Retire() {
	b.mu.Lock()
	b.retired = true
	b.mu.Unlock()
	b.closeIdle(func(_, _ time.Time) bool { return true })
}

// Abort ends every connection now.
func (b *Backend) Abort() {
	b.closeIdle(func(_, _ time.Time) bool { return true })
	b.mu.Lock()
	defer b.mu.Unlock()
	for c := range b.serial {
		c.abort()
	}
	for _, c := range b.shared {
		go c.Close()
	}
}

func (b *Backend) expired(born, used, now time.Time) bool {
	return now.Sub(used) >= b.options.IdleTimeout || now.Sub(born) >= b.options.MaxAge
}

func (b *Backend) closeIdle(due func(born, used time.Time) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closeIdleSerial(due)
	b.closeIdleShared(due)
}
