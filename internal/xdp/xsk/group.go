// Package xsk drives AF_XDP sockets. A Group is one worker's sockets, which share a
// UMEM.
//
// Each frame of the UMEM is always in exactly one place: the free list, a fill or RX
// ring, a TX or completion ring, or with the caller. The caller gets frames from
// Receive and must pass each to Send or Release.
//
// Start reading at Group, in group.go. The packet path is in frames.go.
package xsk

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// BatchSize is the most frames that one Receive returns.
const BatchSize = 256

// Queue is one queue of one interface.
type Queue struct {
	Ifindex, ID int
}

// Desc locates a packet, or one frame of a multi-buffer packet, in the UMEM.
type Desc = unix.XDPDesc

// Continues reports whether the next descriptor belongs to the same packet.
func Continues(d Desc) bool { return d.Options&unix.XDP_PKT_CONTD != 0 }

// Group is one thread's sockets. They share a UMEM, so a frame received on one socket
// can be sent on another without a copy.
type Group struct {
	umem    umem
	free    []uint64
	sockets []socket
	polls   []unix.PollFd // a Waker, then the sockets
	options Options
}

// QueueError is a failure to open a socket.
type QueueError struct {
	Queue Queue
	Err   error
}

func (e *QueueError) Error() string { return e.Err.Error() }
func (e *QueueError) Unwrap() error { return e.Err }

// Open binds a socket to each queue, and numbers the sockets in that order. The kernel
// releases a closed socket's queue in the background, so Open retries a busy queue
// until busyTimeout has passed.
func Open(queues []Queue, o Options, busyTimeout time.Duration) (*Group, error) {
	g := newGroup(len(queues), o)
	if err := g.open(queues, busyTimeout); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

// Empty returns a group without sockets, for a thread that has no queue.
func Empty() *Group { return &Group{umem: umem{fd: -1}, polls: []unix.PollFd{{Events: unix.POLLIN}}} }

func newGroup(sockets int, o Options) *Group {
	// There are enough frames to fill every fill ring, and one TX ring besides.
	frames := (sockets + 1) * ringSize
	g := Empty()
	g.umem.frameSize, g.options = uint64(o.frameSize()), o
	g.free, g.sockets = make([]uint64, 0, frames), make([]socket, 0, sockets)
	return g
}

func (g *Group) add(fd int) *socket {
	g.sockets = append(g.sockets, socket{fd: fd})
	g.polls = append(g.polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	return &g.sockets[len(g.sockets)-1]
}

func (g *Group) open(queues []Queue, busyTimeout time.Duration) error {
	if err := g.umem.create(cap(g.free)); err != nil {
		return fmt.Errorf("packet buffers: %w", err)
	}
	for frame := cap(g.free) - 1; frame >= 0; frame-- {
		g.free = append(g.free, uint64(frame)*g.umem.frameSize)
	}
	for _, queue := range queues {
		if err := g.openSocket(queue, busyTimeout); err != nil {
			return &QueueError{queue, err}
		}
	}
	return nil
}

// openSocket adds a socket. The first one registers the UMEM and sets the bind flags,
// and the others share both.
func (g *Group) openSocket(queue Queue, busyTimeout time.Duration) error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	s := g.add(fd)
	address := unix.SockaddrXDP{Ifindex: uint32(queue.Ifindex), QueueID: uint32(queue.ID), Flags: g.options.bindFlags()}
	if len(g.sockets) > 1 {
		address.Flags, address.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(g.sockets[0].fd)
	} else if err := g.umem.register(fd); err != nil {
		return err
	}
	if err := s.createRings(); err != nil {
		return err
	}
	g.refill(s) // a zero-copy driver takes frames from the fill ring during the bind
	err = s.bind(&address, busyTimeout)
	if err != nil || !g.options.BusyPoll {
		return err
	}
	return s.preferBusyPoll()
}

// Close releases the sockets and the UMEM.
func (g *Group) Close() {
	for i := range g.sockets {
		g.sockets[i].close()
	}
	g.umem.close()
}

// FD is a socket's descriptor, for the XDP program's map.
func (g *Group) FD(socket int) int { return g.sockets[socket].fd }

// Wait sleeps until a frame arrives, the waker is woken or the timeout ends. It sleeps
// for at most a millisecond while a TX ring has frames to send.
func (g *Group) Wait(waker Waker, timeout time.Duration) {
	for i := range g.sockets {
		if s := &g.sockets[i]; s.tx.pending() > 0 && !s.stalled {
			timeout = min(timeout, time.Millisecond)
		}
	}
	g.polls[0].Fd = int32(waker.fd)
	// An error, such as EINTR, is just an early return.
	if n, _ := unix.Poll(g.polls, int(timeout.Milliseconds())); n > 0 && g.polls[0].Revents != 0 {
		waker.reset()
	}
}

// FrameCounts says where the UMEM's frames are.
type FrameCounts struct {
	Total, Free, Receiving, Sending int
}

// FrameCounts takes each count from its own ring indices, so a frame that the caller
// has leaked is missing from the sum.
func (g *Group) FrameCounts() FrameCounts {
	count := FrameCounts{Total: cap(g.free), Free: len(g.free)}
	for i := range g.sockets {
		s := &g.sockets[i]
		count.Receiving += int(s.fill.index - s.rx.index)
		count.Sending += int(s.tx.index - s.completion.index)
	}
	return count
}
