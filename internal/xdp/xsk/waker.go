package xsk

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Bell lets any thread end a Wait. It outlives the groups that are waited on.
type Bell struct{ fd int }

// NewBell makes a bell that has not rung.
func NewBell() (Bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return Bell{}, fmt.Errorf("eventfd: %w", err)
	}
	return Bell{fd}, nil
}

// Ring ends the present or the next Wait.
func (b Bell) Ring() {
	one := [8]byte{0: 1}
	_, _ = unix.Write(b.fd, one[:]) // fails only if a wake-up is pending already
}

func (b Bell) reset() {
	var count [8]byte
	_, _ = unix.Read(b.fd, count[:])
}

// Close releases the bell.
func (b Bell) Close() { _ = unix.Close(b.fd) }
