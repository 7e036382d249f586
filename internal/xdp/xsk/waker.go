package xsk

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Waker is an eventfd with which any thread can interrupt Wait. It is separate from
// the group, because a worker keeps it when its sockets are replaced.
type Waker struct{ fd int }

// NewWaker returns a waker with no wake-up pending.
func NewWaker() (Waker, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return Waker{}, fmt.Errorf("eventfd: %w", err)
	}
	return Waker{fd}, nil
}

// Wake ends the current Wait, or else the next.
func (w Waker) Wake() {
	one := [8]byte{0: 1}
	_, _ = unix.Write(w.fd, one[:]) // fails only if a wake-up is pending already
}

func (w Waker) reset() {
	var count [8]byte
	_, _ = unix.Read(w.fd, count[:])
}

// Close closes the eventfd.
func (w Waker) Close() { _ = unix.Close(w.fd) }
