// Package listener accepts client connections in HTTP/1.1, HTTP/2 and HTTP/3, and
// passes their requests to a Service, or in mode tcp the connections themselves. Start reading at listener.go, and then at
// tcp.go or quic.go.
package listener

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// drainGrace is how long an idle connection stays open once it is draining. A busy
// client sends its next request within that time, and the response tells it to close.
const drainGrace = time.Second

// Settings are fixed for the life of a connection.
type Settings struct {
	// ModeTCP says that connections carry no HTTP. With PeekName, the server name is read from TLS that passes through.
	ModeTCP, PeekName bool
	TLS               *tls.Config // nil: cleartext
	// ClientAuth identifies the client certificate requirements. It is only compared.
	ClientAuth  string
	ProxyFrom   []netip.Prefix
	IdleTimeout time.Duration
	Timeouts    config.HTTPTimeouts
	Limits      config.HTTPLimits
}

// Service is what a listener serves.
type Service interface {
	httpmsg.Handler
	// ServeStream takes a connection of mode tcp, and reports whether it has passed it on. If so,
	// release must be called at its end. ctx ends if the listener is aborted.
	ServeStream(ctx context.Context, conn *httpmsg.ConnInfo, serverName string, client *rawtcp.Stream, release func()) (passedOn bool)
	// AcquireConn counts a connection, unless there are too many. ReleaseConn undoes it.
	AcquireConn() bool
	ReleaseConn()
	// AdmitClient applies the access rules and rate limit to a new connection.
	AdmitClient(client netip.Addr) bool
	// CountFault counts a connection that failed before its first request, or a request that was held back.
	CountFault(cause string)
}

// The causes passed to Service.CountFault.
const (
	badProxyHeader = "bad_proxy_header"
	badHandshake   = "tls_handshake"
	tooManyCancels = "too_many_cancels"
)

// Listener is a listening socket and its connections.
type Listener interface {
	// Serve starts accepting, or replaces the service. Open connections use the new
	// service from their next request. If the settings are a different pointer than
	// before, they drain: they finish their requests and close. A stream just goes on.
	Serve(*Settings, Service)
	// Socket is for a successor to inherit. It is open until Stop.
	Socket() syscall.Conn
	// Stop stops accepting, and drains the connections.
	// handover says that a successor keeps using the socket.
	Stop(handover bool)
	// Done is closed after Stop, when the last connection has ended.
	Done() <-chan struct{}
	// Abort closes the connections at once. Stop must have been called.
	Abort()
	// Err returns why the latest attempt to accept failed, or nil.
	Err() error
}

// baseListener is the part that the TCP and QUIC listeners share.
type baseListener struct {
	address netip.AddrPort
	log     *zap.Logger
	current atomic.Pointer[generation]
	running sync.WaitGroup
	done    chan struct{}
	failure lasterr.Value

	aborted context.Context
	abort   context.CancelFunc
}

// generation groups the connections accepted under one Settings. Consecutive
// generations share currentService only in mode http and while their ClientAuth is equal, so that a
// connection never reaches a service that would have rejected its handshake.
type generation struct {
	*Settings
	currentService *atomic.Pointer[Service]
	draining       context.Context
	drain          context.CancelFunc
}

// Err implements Listener.
func (s *baseListener) Err() error { return s.failure.Load() }

func (s *baseListener) init(address netip.AddrPort, log *zap.Logger) {
	s.address, s.log, s.done = address, log.With(zap.Stringer("listen", address)), make(chan struct{})
	s.aborted, s.abort = context.WithCancel(context.Background())
}

// update sets the service, and starts a new generation if the settings have
// changed. It reports whether this is the first generation.
func (s *baseListener) update(settings *Settings, service Service) bool {
	previous := s.current.Load()
	if previous != nil && previous.Settings == settings {
		previous.currentService.Store(&service)
		return false
	}
	next := &generation{Settings: settings, currentService: new(atomic.Pointer[Service])}
	if previous != nil && previous.ClientAuth == settings.ClientAuth && !previous.ModeTCP && !settings.ModeTCP {
		next.currentService = previous.currentService
	}
	next.currentService.Store(&service)
	next.draining, next.drain = context.WithCancel(context.Background())
	s.current.Store(next)
	if previous != nil {
		previous.drain()
	}
	return previous == nil
}

func (gen *generation) service() Service { return *gen.currentService.Load() }

// shutdown drains the current generation, and calls cleanup once no connection is left.
func (s *baseListener) shutdown(cleanup func()) {
	if gen := s.current.Load(); gen != nil {
		gen.drain()
	}
	go func() {
		s.running.Wait()
		panics.Contain(cleanup)
		close(s.done)
	}()
}

func (s *baseListener) Done() <-chan struct{} { return s.done }

func (s *baseListener) Abort() { s.abort() }

// interimGate keeps interim (1xx) responses, which other goroutines write, from
// following the final response.
type interimGate struct {
	mu    sync.Mutex // guards final, and is held while an interim response is written
	final bool
}

func (g *interimGate) endInterim() {
	g.mu.Lock()
	g.final = true
	g.mu.Unlock()
}

// addressOf converts a TCP or UDP address, without its zone or IPv4 mapping.
func addressOf(addr net.Addr) netip.AddrPort {
	if a, ok := addr.(interface{ AddrPort() netip.AddrPort }); ok {
		full := a.AddrPort()
		return netip.AddrPortFrom(full.Addr().Unmap().WithZone(""), full.Port())
	}
	return netip.AddrPort{}
}
