package backend

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/lab"
)

// Server is one backend's services. It can be killed and started again.
type Server struct {
	host         *lab.Host
	unhealthy    atomic.Bool
	served       atomic.Int64
	healthChecks atomic.Int64

	mu      sync.Mutex // guards the fields below
	running bool
	sockets []io.Closer
	conns   map[*net.TCPConn]struct{}
}

// NewServer returns a stopped server that answers with the host's name.
func NewServer(host *lab.Host) *Server {
	return &Server{host: host, conns: map[*net.TCPConn]struct{}{}}
}

// SetHealthy chooses what /healthz answers. All else is served regardless.
func (s *Server) SetHealthy(healthy bool) { s.unhealthy.Store(!healthy) }

// Served counts HTTP requests other than /healthz, echo connections and datagrams.
func (s *Server) Served() int64 { return s.served.Load() }

// HealthChecks counts requests for /healthz.
func (s *Server) HealthChecks() int64 { return s.healthChecks.Load() }

// Connections counts the TCP connections that the server holds open.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

// Start opens the server's ports.
func (s *Server) Start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running {
		return fmt.Errorf("the server on %s is running already", s.host.Name)
	}
	s.running = true
	web := &http.Server{Handler: s.routes(), ConnState: s.trackHTTP, ReadHeaderTimeout: time.Minute}
	// Serve returns an error only to say that its listener was closed.
	serveHTTP := func(listener net.Listener) { _ = web.Serve(listener) }

	var errs []error
	for _, family := range []string{"4", "6"} {
		errs = append(errs,
			s.listenTCPLocked(family, HTTPPort, serveHTTP), s.listenTCPLocked(family, OtherHTTPPort, serveHTTP),
			s.listenTCPLocked(family, EchoPort, s.echoStreams), s.listenTCPLocked(family, OtherEchoPort, s.echoStreams),
			s.listenUDPLocked(family, EchoPort), s.listenUDPLocked(family, OtherEchoPort))
	}
	return errors.Join(errs...)
}

func (s *Server) listenTCPLocked(family string, port int, serve func(net.Listener)) error {
	listener, err := s.host.Listen("tcp"+family, fmt.Sprintf(":%d", port))
	if err != nil {
		return err
	}
	s.sockets = append(s.sockets, listener)
	go serve(listener)
	return nil
}

// Kill closes the ports and resets every connection, as a crash does.
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, socket := range s.sockets {
		_ = socket.Close()
	}
	for conn := range s.conns {
		reset(conn)
	}
	clear(s.conns)
	s.running, s.sockets = false, nil
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0) // fails only when conn is closed already
	_ = conn.Close()
}

func (s *Server) trackHTTP(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.track(conn.(*net.TCPConn))
	case http.StateClosed:
		s.untrack(conn.(*net.TCPConn))
	}
}

func (s *Server) track(conn *net.TCPConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.running { // accepted just before Kill
		reset(conn)
		return
	}
	s.conns[conn] = struct{}{}
}

func (s *Server) untrack(conn *net.TCPConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, conn)
}

func (s *Server) identify(client, server netip.AddrPort) Identity {
	s.served.Add(1)
	return Identity{Name: s.host.Name, Client: client, Server: server}
}
