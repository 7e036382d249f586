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

// grace is how long an idle connection stays open once it is to be closed. A
// busy client has sent its next request by then, and is told in the response.
const grace = time.Second

// Settings hold for a connection's whole life.
type Settings struct {
	TLS *tls.Config // nil: cleartext
	// Clientele is the same for settings whose handshakes ask the same of a client.
	Clientele string
	ProxyFrom []netip.Prefix
	Idle      time.Duration
	Timeouts  config.HTTPTimeouts
	Limits    config.HTTPLimits
}

// Service is what a listener serves.
type Service interface {
	httpmsg.Handler
	// Open counts a connection, unless there are too many. Closed undoes it.
	Open() bool
	Closed()
	// Admits reports whether a client may have a connection.
	Admits(client netip.Addr) bool
	// Failed notes why a connection ended before its first request.
	Failed(cause string)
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

// server is what listeners of either transport have in common.
type server struct {
	address netip.AddrPort
	log     *zap.Logger
	current atomic.Pointer[era]
	running sync.WaitGroup
	done    chan struct{}

	aborted context.Context
	abort   context.CancelFunc
}

// era is the time of one Settings. Eras share their service while their
// clientele is the same: a connection never reaches one that would have refused it.
type era struct {
	*Settings
	latest *atomic.Pointer[Service]
	over   context.Context
	end    context.CancelFunc
}

func (s *server) init(address netip.AddrPort, log *zap.Logger) {
	s.address, s.log, s.done = address, log.With(zap.Stringer("listen", address)), make(chan struct{})
	s.aborted, s.abort = context.WithCancel(context.Background())
}

// update reports whether this is the first era.
func (s *server) update(settings *Settings, service Service) bool {
	last := s.current.Load()
	if last != nil && last.Settings == settings {
		last.latest.Store(&service)
		return false
	}
	next := &era{Settings: settings, latest: new(atomic.Pointer[Service])}
	if last != nil && last.Clientele == settings.Clientele {
		next.latest = last.latest
	}
	next.latest.Store(&service)
	next.over, next.end = context.WithCancel(context.Background())
	s.current.Store(next)
	if last != nil {
		last.end()
	}
	return last == nil
}

func (e *era) service() Service { return *e.latest.Load() }

// windDown ends the era, and calls last once no connection is left.
func (s *server) windDown(last func()) {
	if e := s.current.Load(); e != nil {
		e.end()
	}
	go func() {
		s.running.Wait()
		last()
		close(s.done)
	}()
}

func (s *server) Done() <-chan struct{} { return s.done }

func (s *server) Abort() { s.abort() }

// survive keeps a fault in one connection from ending all the others.
func (s *server) survive() {
	if cause := recover(); cause != nil {
		s.log.Error("a connection ended in a panic; please report this", zap.Any("panic", cause), zap.ByteString("stack", debug.Stack()))
	}
}

func unmapped(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

func addressOf(addr net.Addr) netip.AddrPort {
	if a, ok := addr.(interface{ AddrPort() netip.AddrPort }); ok {
		return unmapped(a.AddrPort())
	}
	return netip.AddrPort{}
}
