// Package listener accepts clients' connections, in each version of HTTP, and
// hands their requests to a service.
package listener

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// drainGrace is how long an idle connection stays open once it is to be closed. A
// busy client has sent its next request by then, and is told in the response.
const drainGrace = time.Second

// Settings hold for a connection's whole life.
type Settings struct {
	TLS *tls.Config // nil: cleartext
	// ClientAuth is the same for settings whose handshakes ask the same of a client.
	ClientAuth  string
	ProxyFrom   []netip.Prefix
	IdleTimeout time.Duration
	Timeouts    config.HTTPTimeouts
	Limits      config.HTTPLimits
}

// Service is what a listener serves.
type Service interface {
	httpmsg.Handler
	// AcquireConn counts a connection, unless there are too many. Closed undoes it.
	AcquireConn() bool
	ReleaseConn()
	// AdmitClient reports whether a client may have a connection.
	AdmitClient(client netip.Addr) bool
	// CountFault notes why a connection ended before its first request.
	CountFault(cause string)
}

// The causes that Service.Failed is given.
const (
	badProxyHeader = "bad_proxy_header"
	badHandshake   = "tls_handshake"
)

// Listener is one socket and the connections that came by it.
type Listener interface {
	// Serve starts accepting, or changes what is served. Open connections take
	// the service from their next request. If the settings are not the same
	// pointer as before, they finish their requests and close.
	Serve(*Settings, Service)
	// File is a copy of the socket, for another process.
	File() (*os.File, error)
	// Stop stops accepting, and has connections finish their requests and close.
	// With handover, another process goes on using the socket.
	Stop(handover bool)
	// Done is closed after Stop, when the last connection has ended.
	Done() <-chan struct{}
	// Abort follows Stop, and ends the connections now.
	Abort()
}

// baseListener is what listeners of either transport have in common.
type baseListener struct {
	address netip.AddrPort
	log     *zap.Logger
	current atomic.Pointer[generation]
	running sync.WaitGroup
	done    chan struct{}

	aborted context.Context
	abort   context.CancelFunc
}

// generation is the time of one Settings. Eras share their service while their
// clientele is the same: a connection never reaches one that would have refused it.
type generation struct {
	*Settings
	currentService *atomic.Pointer[Service]
	draining       context.Context
	drain          context.CancelFunc
}

func (s *baseListener) init(address netip.AddrPort, log *zap.Logger) {
	s.address, s.log, s.done = address, log.With(zap.Stringer("listen", address)), make(chan struct{})
	s.aborted, s.abort = context.WithCancel(context.Background())
}

// update reports whether this is the first era.
func (s *baseListener) update(settings *Settings, service Service) bool {
	previous := s.current.Load()
	if previous != nil && previous.Settings == settings {
		previous.currentService.Store(&service)
		return false
	}
	next := &generation{Settings: settings, currentService: new(atomic.Pointer[Service])}
	if previous != nil && previous.ClientAuth == settings.ClientAuth {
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

// startDrain ends the era, and calls last once no connection is left.
func (s *baseListener) shutdown(cleanup func()) {
	if gen := s.current.Load(); gen != nil {
		gen.drain()
	}
	go func() {
		s.running.Wait()
		cleanup()
		close(s.done)
	}()
}

func (s *baseListener) Done() <-chan struct{} { return s.done }

func (s *baseListener) Abort() { s.abort() }

// recoverPanic keeps a fault in one connection from ending all the others.
func (s *baseListener) recoverPanic() {
	if cause := recover(); cause != nil {
		s.log.Error("a connection ended in a panic; please report this", zap.Any("panic", cause), zap.ByteString("stack", debug.Stack()))
	}
}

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
