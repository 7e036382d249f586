package loopback

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
)

// These ports lie below the kernel's ephemeral ones, so no client socket gets one by chance.
const firstPort, portCount = 12000, 20000

// FreeAddress reserves a port of 127.0.0.1 until the test ends. fwd can listen on it, by TCP
// and UDP, but no other test is given it. Until then it refuses connections.
func FreeAddress(t testing.TB) string {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	labtest.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	for {
		port := firstPort + rand.IntN(portCount)
		err := unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port})
		if errors.Is(err, unix.EADDRINUSE) {
			continue
		}
		labtest.Check(t, err)
		// Set after the bind, this admits a listener, but not another reservation.
		labtest.Check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
		return fmt.Sprintf("127.0.0.1:%d", port)
	}
}

func dialerFrom(address string) *net.Dialer {
	if address == "" {
		return new(net.Dialer)
	}
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}
}
