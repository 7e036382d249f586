// Package rawip hands finished IP packets to the kernel, which routes them and
// holds them while it resolves a neighbour.
package rawip

import (
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// sendBuffer is large so that packets waiting for a few dead neighbours do not
// use it all up.
const sendBuffer = 16 << 20

// Sender is a pair of raw sockets. It is safe for concurrent use.
type Sender struct {
	fd4, fd6 int
}

// Open opens the sockets. A host without IPv6 is no error.
func Open() (*Sender, error) {
	s := &Sender{-1, -1}
	var err error
	if s.fd4, err = open(unix.AF_INET); err == nil {
		if s.fd6, err = open(unix.AF_INET6); errors.Is(err, unix.EAFNOSUPPORT) {
			err = nil
		}
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("open a raw socket: %w", err)
	}
	return s, nil
}

func open(family int) (int, error) {
	// IPPROTO_RAW sends with the caller's IP header, and receives nothing.
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW)
	if err != nil {
		return -1, err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) // the default works too
	return fd, nil
}

// Send routes the packet towards an address of its family, which need not be
// its destination. It neither blocks nor allocates.
func (s *Sender) Send(packet []byte, towards netip.Addr) bool {
	if towards.Is4() {
		to := unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: towards.As4()}
		return sendTo(s.fd4, packet, unsafe.Pointer(&to), unsafe.Sizeof(to))
	}
	to := unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: towards.As16()}
	return sendTo(s.fd6, packet, unsafe.Pointer(&to), unsafe.Sizeof(to))
}

func sendTo(fd int, packet []byte, to unsafe.Pointer, size uintptr) bool {
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)), 0, uintptr(to), size)
	return errno == 0
}

// Close closes the sockets.
func (s *Sender) Close() {
	for _, fd := range []int{s.fd4, s.fd6} {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}
