package listener

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/sys/sockopt"
)

// Options say how to open a listening socket.
type Options struct {
	Address netip.AddrPort
	// Inherited, if not nil, is used instead of a new socket. The caller still closes it.
	Inherited *os.File
	// FreeBind allows an address that the host does not have yet.
	FreeBind bool
	Log      *zap.Logger
	// Challenges are answered even to clients that the service refuses.
	Challenges *certs.Challenges
	// ResetKey has 32 bytes, and makes the tokens of QUIC's stateless resets. nil: none are sent.
	ResetKey []byte
	// Alone reports whether no other process can have connections on the socket. It must not wait.
	Alone func() bool
	// AwaitPredecessor, if not nil, is called before a QUIC socket is first read.
	AwaitPredecessor func()
}

// network names one address family, so that a wildcard socket is not dual-stack
// and a configuration can list both 0.0.0.0 and [::].
func network(protocol string, addr netip.Addr) string {
	if addr.Is4() {
		return protocol + "4"
	}
	return protocol + "6"
}

func (o *Options) listenConfig() *net.ListenConfig {
	c := &net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		if !o.FreeBind {
			return nil
		}
		return sockopt.SetRaw(raw, unix.SOL_IP, unix.IP_FREEBIND, 1)
	}}
	// A packet balancer in front would send a connection's subflows to different nodes.
	c.SetMultipathTCP(false)
	return c
}

// inheritKeepAlive gives a listening socket Go's default probes, which its connections inherit.
// That saves four system calls for each.
func inheritKeepAlive(socket *net.TCPListener) error {
	const seconds, probes = 15, 9
	raw, _ := socket.SyscallConn() // it fails only for a nil socket
	return errors.Join(
		sockopt.SetRaw(raw, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1), sockopt.SetRaw(raw, unix.SOL_TCP, unix.TCP_KEEPCNT, probes),
		sockopt.SetRaw(raw, unix.SOL_TCP, unix.TCP_KEEPIDLE, seconds), sockopt.SetRaw(raw, unix.SOL_TCP, unix.TCP_KEEPINTVL, seconds),
	)
}

func (o *Options) listenError(protocol string, err error) error {
	remedy := "check the address"
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		remedy = "stop what listens there, or choose another port. If that is this fwd, on an overlapping address, remove that in one reload and add this in the next"
	case errors.Is(err, unix.EADDRNOTAVAIL):
		remedy = "give the host that address, or listen on 0.0.0.0 or [::]"
	case errors.Is(err, unix.EACCES):
		remedy = "grant CAP_NET_BIND_SERVICE, or choose a port above 1023"
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return fmt.Errorf("cannot listen on %s %s: %w; %s", protocol, o.Address, err, remedy)
}
