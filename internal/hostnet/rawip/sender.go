// Package rawip sends packets through the kernel when AF_XDP cannot be used. A Sender
// transmits by raw sockets: the kernel routes the packet, and queues it while it
// resolves the neighbour. An Injector punts a received frame to the kernel's stack.
package rawip

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// sendBuffer is large, so that packets queued for a few dead neighbours do not fill
// it.
const sendBuffer = 16 << 20

// Sender is one worker's raw sockets.
type Sender struct {
	fd4, fd6, frames int
}

// OpenSender opens the sockets. A host without IPv6 is no error.
func OpenSender() (*Sender, error) {
	// With these protocols a socket sends the caller's headers, and receives nothing.
	fd4, err4 := open(unix.AF_INET, unix.IPPROTO_RAW)
	fd6, err6 := open(unix.AF_INET6, unix.IPPROTO_RAW)
	frames, errFrames := open(unix.AF_PACKET, 0)
	if errors.Is(err6, unix.EAFNOSUPPORT) {
		err6 = nil
	}
	s := &Sender{fd4, fd6, frames}
	if err := cmp.Or(err4, err6, errFrames); err != nil {
		s.Close()
		return nil, fmt.Errorf("open a raw socket: %w", err)
	}
	return s, nil
}

func open(family, protocol int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) // the default works too
	return fd, nil
}

// Send has the kernel route the packet as if to the address towards, which is of the
// packet's family but need not be its destination. It neither blocks nor allocates.
func (s *Sender) Send(packet []byte, towards netip.Addr) bool {
	if towards.Is4() {
		to := unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: towards.As4()}
		return sendTo(s.fd4, packet, unsafe.Pointer(&to), unsafe.Sizeof(to))
	}
	to := unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: towards.As16()}
	return sendTo(s.fd6, packet, unsafe.Pointer(&to), unsafe.Sizeof(to))
}

// SendFrame sends an Ethernet frame unchanged, for a worker that has no AF_XDP socket
// on the interface. It neither blocks nor allocates.
func (s *Sender) SendFrame(frame []byte, ifindex int) bool {
	to := unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(ifindex)}
	return sendTo(s.frames, frame, unsafe.Pointer(&to), unsafe.Sizeof(to))
}

func sendTo(fd int, packet []byte, to unsafe.Pointer, size uintptr) bool {
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)), 0, uintptr(to), size)
	return errno == 0
}

// Close closes the sockets.
func (s *Sender) Close() {
	for _, fd := range []int{s.fd4, s.fd6, s.frames} {
		_ = unix.Close(fd) // fails for the -1 of one that did not open
	}
}
