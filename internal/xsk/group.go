// Package xsk drives AF_XDP sockets.
//
// A frame is always in exactly one place: the free list, the kernel's receive
// side, the kernel's send side, or the caller's hands. The caller gets frames
// from Receive and must pass each to Send or Release.
package xsk

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// FrameSize is the size of a packet buffer.
	FrameSize = 2048
	// FramePayload is how much of a received packet one buffer holds.
	FramePayload = FrameSize - unix.XDP_PACKET_HEADROOM
	// MaxPacket is the most that every kernel sends as one packet, whatever its
	// CONFIG_MAX_SKB_FRAGS. The frames of a longer one would never complete.
	MaxPacket = 17 * FrameSize
	// BatchSize is the most frames that one Receive returns.
	BatchSize = 256
)

// Queue is one queue of one interface.
type Queue struct {
	Ifindex, ID int
}

// Options say how a group's sockets work. Sockets that share buffers share a mode.
type Options struct {
	ZeroCopy    bool
	MultiBuffer bool // a packet may span frames; needs Linux 6.6
	BusyPoll    bool
}

func (o Options) longestPacket() int {
	if o.MultiBuffer {
		return MaxPacket
	}
	return FrameSize
}

// Desc locates a packet, or one piece of it, in the group's buffers.
type Desc = unix.XDPDesc

// Continues reports whether the next descriptor belongs to the same packet.
func Continues(d Desc) bool { return d.Options&unix.XDP_PKT_CONTD != 0 }

// Group is one thread's sockets. They share their buffers, so a frame can
// leave by another socket than it came in by. Only Wake and KernelDrops may be
// called from other threads.
type Group struct {
	umem    umem
	free    []uint64
	sockets []socket
	polls   []unix.PollFd // the sockets, then the eventfd that Wake writes to
	options Options
}

// QueueError is a failure to open a socket.
type QueueError struct {
	Queue Queue
	Err   error
}

func (e *QueueError) Error() string { return e.Err.Error() }
func (e *QueueError) Unwrap() error { return e.Err }

// Open binds a socket to each queue. Sockets are numbered as the queues are.
func Open(queues []Queue, o Options) (*Group, error) {
	g := newGroup(len(queues), o)
	for frame := cap(g.free) - 1; frame >= 0; frame-- {
		g.free = append(g.free, uint64(frame)*FrameSize)
	}
	if err := g.open(queues, o); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

func newGroup(sockets int, o Options) *Group {
	// Full fill rings must leave enough over to fill a TX ring.
	frames := (sockets + 1) * ringSize
	return &Group{umem: umem{fd: -1}, free: make([]uint64, 0, frames), sockets: make([]socket, 0, sockets), options: o}
}

func (g *Group) open(queues []Queue, o Options) error {
	if err := g.umem.create(cap(g.free)); err != nil {
		return fmt.Errorf("packet buffers: %w", err)
	}
	var owner *socket
	for i, queue := range queues {
		g.sockets = append(g.sockets, socket{})
		s := &g.sockets[i]
		if err := s.open(queue, g.umem.frames, owner, o); err != nil {
			return &QueueError{queue, err}
		}
		owner = &g.sockets[0]
		g.refill(s)
	}
	return g.preparePolls()
}

func (g *Group) preparePolls() error {
	for i := range g.sockets {
		g.polls = append(g.polls, unix.PollFd{Fd: int32(g.sockets[i].fd), Events: unix.POLLIN})
	}
	wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return fmt.Errorf("eventfd: %w", err)
	}
	g.polls = append(g.polls, unix.PollFd{Fd: int32(wake), Events: unix.POLLIN})
	return nil
}

// Close releases the sockets and their buffers.
func (g *Group) Close() {
	if len(g.polls) > len(g.sockets) {
		_ = unix.Close(g.wakeFD())
	}
	for i := range g.sockets {
		g.sockets[i].close()
	}
	g.umem.close()
}

// FD is a socket's descriptor, for the XDP program's map.
func (g *Group) FD(socket int) int { return g.sockets[socket].fd }

func (g *Group) wakeFD() int { return int(g.polls[len(g.sockets)].Fd) }

// Wait sleeps until a frame arrives, Wake is called or the timeout ends. It
// returns early while there are frames to send.
func (g *Group) Wait(timeout time.Duration) {
	for i := range g.sockets {
		if s := &g.sockets[i]; s.tx.unread() > 0 && !s.stalled {
			timeout = min(timeout, time.Millisecond)
		}
	}
	// An error, such as EINTR, is just an early return.
	if n, _ := unix.Poll(g.polls, int(timeout.Milliseconds())); n > 0 && g.polls[len(g.sockets)].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(g.wakeFD(), count[:])
	}
}

// Wake ends the present or the next Wait.
func (g *Group) Wake() {
	one := [8]byte{0: 1}
	_, _ = unix.Write(g.wakeFD(), one[:]) // fails only if a wake-up is pending already
}

// Inventory says where the frames are.
type Inventory struct {
	Total, Free, Receiving, Sending int
}

// Inventory counts the frames, each kind from its own ring indices, so that a
// frame that the caller lost is missing from the sum.
func (g *Group) Inventory() Inventory {
	count := Inventory{Total: cap(g.free), Free: len(g.free)}
	for i := range g.sockets {
		s := &g.sockets[i]
		count.Receiving += int(s.fill.head - s.rx.head)
		count.Sending += int(s.tx.head - s.completion.head)
	}
	return count
}

// KernelDrops is how many frames the kernel could not deliver to the sockets:
// because we did not keep up, or for another reason such as their size.
func (g *Group) KernelDrops() (ringFull, other uint64) {
	for i := range g.sockets {
		var stats unix.XDPStatistics
		if getOption(g.sockets[i].fd, unix.XDP_STATISTICS, &stats) != nil {
			continue
		}
		// Copy mode counts an empty fill ring under both of these.
		starved := min(stats.Rx_dropped, stats.Rx_fill_ring_empty_descs)
		ringFull += stats.Rx_ring_full + starved
		other += stats.Rx_dropped - starved + stats.Tx_invalid_descs
	}
	return ringFull, other
}
