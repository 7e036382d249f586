// Package monitor serves the read-only HTTP endpoints, on admin.listen and on the admin
// socket: the dashboard, the status, the metrics, /healthz and /readyz. Start at routes.go.
// The dashboard's scripts are in assets, and start at main.js.
package monitor

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/metrics"
	"example.com/fwd/internal/sys/sockopt"
)

// These limits keep clients from using up the descriptors that health checks need.
const (
	maxConnections = 256
	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 30 * time.Second
)

// Options say what to serve, and where.
type Options struct {
	Listen    netip.AddrPort // if invalid, nothing listens, and only AdminHandler serves
	Inherited *os.File       // a predecessor's listener, or nil; Open closes it
	Log       *zap.Logger
	Status    func() (admin.Status, error)
	Node      func() (admin.Node, error)
	Ping      func() error // returns once the control goroutine has responded
	Metrics   *metrics.Writer
}

// Server is the read-only listener.
type Server struct {
	listener   *net.TCPListener // nil without an address
	http       admin.HTTPServer
	handedOver atomic.Bool
}

// Open binds the address. Clients wait until Serve.
func Open(o Options) (s *Server, err error) {
	s = &Server{}
	s.http.Server = http.Server{
		Handler: s.routes(o), ErrorLog: zap.NewStdLog(o.Log), MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}
	if o.Inherited != nil {
		defer o.Inherited.Close()
	}
	if !o.Listen.IsValid() {
		return s, nil
	}
	listener, err := listen(o.Listen, o.Inherited)
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w; choose a free port on an address of this host", err)
	}
	s.listener = listener.(*net.TCPListener)
	return s, nil
}

func listen(address netip.AddrPort, inherited *os.File) (net.Listener, error) {
	network := "tcp"
	if address.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would take IPv6 as well
	}
	if inherited == nil {
		return net.Listen(network, address.String())
	}
	listener, err := net.FileListener(inherited)
	if err != nil {
		return nil, err
	}
	old := listener.Addr().(*net.TCPAddr).AddrPort()
	if old == address {
		return listener, nil
	}
	defer listener.Close()
	if old.Port() != address.Port() {
		return net.Listen(network, address.String())
	}
	return listenOverlapping(listener.(*net.TCPListener), network, address)
}

// listenOverlapping binds an address that may overlap the predecessor's, as 0.0.0.0 overlaps
// 127.0.0.1. SO_REUSEPORT is set on both sockets only for the duration of the bind.
func listenOverlapping(old *net.TCPListener, network string, address netip.AddrPort) (net.Listener, error) {
	var shared []syscall.RawConn
	defer func() {
		for _, conn := range shared {
			_ = sockopt.SetRaw(conn, unix.SOL_SOCKET, unix.SO_REUSEPORT, 0) // fails only if the socket is closed
		}
	}()
	share := func(_, _ string, conn syscall.RawConn) error {
		shared = append(shared, conn)
		return sockopt.SetRaw(conn, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	}
	conn, err := old.SyscallConn()
	if err == nil {
		err = share("", "", conn)
	}
	if err != nil {
		return nil, err
	}
	return (&net.ListenConfig{Control: share}).Listen(context.Background(), network, address.String())
}

// SyscallConn exposes the listening socket, so that it can be passed to a successor.
func (s *Server) SyscallConn() (syscall.RawConn, error) { return s.listener.SyscallConn() }

// Serve answers requests in the background.
func (s *Server) Serve() {
	if s.listener != nil {
		s.http.Start(netutil.LimitListener(s.listener, maxConnections))
	}
}

// HandOver leaves new clients to the successor, and redirects the waiting ones to it.
func (s *Server) HandOver() {
	s.handedOver.Store(true)
	s.stopAccepting()
}

func (s *Server) stopAccepting() {
	if s.listener != nil {
		_ = s.listener.Close()
	}
}

// Close stops the server. Responses under way get a second to finish.
func (s *Server) Close() {
	s.stopAccepting()
	s.http.Finish(admin.CloseGrace)
}
