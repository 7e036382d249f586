package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"time"
)

// Dial connects from the host to a literal address. It fits http.Transport.DialContext.
func (h *Host) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	return h.DialWith(ctx, &net.Dialer{}, network, address)
}

// DialWith is Dial with a chosen source address or socket options.
func (h *Host) DialWith(ctx context.Context, dialer *net.Dialer, network, address string) (net.Conn, error) {
	return openSocket(h, address, func() (net.Conn, error) { return dialer.DialContext(ctx, network, address) })
}

// Listen opens a stream listener on the host.
func (h *Host) Listen(network, address string) (net.Listener, error) {
	return openListener(h, address, func() (net.Listener, error) { return net.Listen(network, address) })
}

// ListenPacket opens a datagram or raw IP socket on the host.
func (h *Host) ListenPacket(network, address string) (net.PacketConn, error) {
	return openListener(h, address, func() (net.PacketConn, error) { return net.ListenPacket(network, address) })
}

// openListener retries while the address is in use. A port that was just closed
// can stay busy, because a forked child holds a copy of every socket until it
// execs.
func openListener[Socket any](h *Host, address string, open func() (Socket, error)) (Socket, error) {
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(time.Millisecond) {
		if socket, err := openSocket(h, address, open); !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return socket, err
		}
	}
}

// openSocket calls open inside the host. It refuses DNS names, because Go resolves
// and dials them on other goroutines, which would reach the machine's own network.
func openSocket[Socket any](h *Host, address string, open func() (Socket, error)) (socket Socket, err error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	host, _, _ = strings.Cut(host, "%")
	if host != "" && net.ParseIP(host) == nil {
		return socket, fmt.Errorf("host %s: %q is not a literal IP address", h.Name, address)
	}
	err = h.Do(func() (err error) {
		socket, err = open()
		return err
	})
	return socket, err
}
