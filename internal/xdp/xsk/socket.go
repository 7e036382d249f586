package xsk

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const busyPollMicros = 20

// socket is an AF_XDP socket on one queue of one interface.
type socket struct {
	fd               int
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]
	stalled          bool // the last sendto failed for a lasting reason, so an early retry is pointless
}

func (s *socket) createRings() error {
	for _, option := range []int{unix.XDP_RX_RING, unix.XDP_TX_RING, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_COMPLETION_RING} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, ringSize); err != nil {
			return fmt.Errorf("size a ring: %w", err)
		}
	}
	return s.mapRings()
}

func (s *socket) bind(address *unix.SockaddrXDP, busyTimeout time.Duration) (err error) {
	for deadline := time.Now().Add(busyTimeout); ; time.Sleep(5 * time.Millisecond) {
		err = unix.Bind(s.fd, address)
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("bind to queue %d: %w", address.QueueID, err)
	}
	// These let one system call send more in copy mode. The socket works without them.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, ringSize) // from Linux 6.17
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, ringSize*FrameSize)
	return nil
}

func (s *socket) mapRings() error {
	var at unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &at); err != nil {
		return fmt.Errorf("locate the rings: %w", err)
	}
	return errors.Join(
		s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, at.Rx),
		s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, at.Tx),
		s.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr),
		s.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr),
	)
}

func (s *socket) preferBusyPoll() error {
	err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, busyPollMicros),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, BatchSize),
	)
	if err != nil {
		return fmt.Errorf("turn on busy polling: %w", err)
	}
	return nil
}

func (s *socket) close() {
	s.rx.unmap()
	s.tx.unmap()
	s.fill.unmap()
	s.completion.unmap()
	_ = unix.Close(s.fd)
	s.fd = -1
}

// kick wakes the kernel to process a ring: sendto for TX, recvfrom for fill. Neither
// blocks, so a raw system call is safe.
func (s *socket) kick(trap uintptr) unix.Errno {
	_, _, errno := unix.RawSyscall6(trap, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// wakeDriver wakes the driver's transmit path, by a poll. With busy polling in
// zero-copy mode, sendto only runs the receive queue's NAPI, and virtio sends from
// another.
func (s *socket) wakeDriver() {
	fd, noWait := unix.PollFd{Fd: int32(s.fd)}, unix.Timespec{}
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fd)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
}

// transmit publishes the queued frames and has the kernel send them. It
// returns how many of them the driver dropped.
func (s *socket) transmit() (dropped int) {
	pending := s.tx.pending()
	if pending == 0 {
		return 0
	}
	s.tx.producer.Store(s.tx.index)
	for s.tx.needsWakeup() {
		errno := s.kick(unix.SYS_SENDTO)
		s.stalled = errno != 0 && errno != unix.EAGAIN && errno != unix.EBUSY && errno != unix.ENOBUFS
		if errno == unix.EBUSY {
			dropped++
		}
		// In copy mode, sendto stops at its budget or at a drop. Repeat while it makes progress.
		before := pending
		pending = s.tx.pending()
		if errno == 0 || pending == 0 || pending == before {
			break
		}
	}
	return dropped
}

// getOption reads a SOL_XDP option for which package unix has no function.
func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics](fd, name int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(name), uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
