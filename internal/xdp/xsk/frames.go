package xsk

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/prefetch"
)

// Receive takes frames from a socket's RX ring, as many as fit into batch.
func (g *Group) Receive(socket int, batch *[BatchSize]Desc) []Desc {
	s := &g.sockets[socket]
	available := s.rx.available()
	if available == 0 {
		if g.options.BusyPoll || s.fill.needsWakeup() {
			s.kick(unix.SYS_RECVFROM)
		}
		return nil
	}
	descs := batch[:min(available, BatchSize)]
	for i := range descs {
		descs[i] = *s.rx.next()
		prefetch.Line(unsafe.Pointer(&g.umem.frames[descs[i].Addr]))
	}
	s.rx.consumer.Store(s.rx.index)
	return descs
}

// Buffer returns the whole frame that d points into, and where d starts in it.
func (g *Group) Buffer(d Desc) (frame []byte, start int) {
	base := g.umem.frameOf(d)
	end := base + g.umem.frameSize
	return g.umem.frames[base:end:end], int(d.Addr - base)
}

// Release returns a frame to the free list without sending it.
func (g *Group) Release(d Desc) { g.free = append(g.free, g.umem.frameOf(d)) }

// Send queues bytes start to end of d's frame for the next Flush. If the ring
// is full, it releases the frame and returns false.
func (g *Group) Send(socket int, d Desc, start, end int) bool {
	s := &g.sockets[socket]
	if s.txRoom() == 0 {
		g.Release(d)
		return false
	}
	*s.tx.next() = Desc{Addr: g.umem.frameOf(d) + uint64(start), Len: uint32(end - start)}
	return true
}

// SendCopy queues a copy of a packet for the next Flush. It returns false if the TX
// ring or the free list is too short, or if the packet is longer than the kernel
// accepts.
func (g *Group) SendCopy(socket int, packet []byte) bool {
	s := &g.sockets[socket]
	frameCount := (len(packet)-1)/int(g.umem.frameSize) + 1
	if len(packet) > g.options.maxPacket() || frameCount > min(s.txRoom(), len(g.free)) {
		return false
	}
	for len(packet) > 0 {
		d := Desc{Addr: g.allocFrame()}
		frame, _ := g.Buffer(d)
		d.Len = uint32(copy(frame, packet))
		packet = packet[d.Len:]
		if len(packet) > 0 {
			d.Options = unix.XDP_PKT_CONTD
		}
		*s.tx.next() = d
	}
	return true
}

// txRoom is how many more frames may be queued. A frame counts until it is taken from
// the completion ring, so that ring cannot overflow either.
func (s *socket) txRoom() int { return ringSize - int(s.tx.index-s.completion.index) }

func (g *Group) allocFrame() uint64 {
	last := len(g.free) - 1
	addr := g.free[last]
	g.free = g.free[:last]
	return addr
}

// Flush sends the queued frames, frees those on the completion rings, and refills the
// fill rings. It returns how many frames the drivers dropped.
func (g *Group) Flush() (dropped int) {
	for i := range g.sockets {
		s := &g.sockets[i]
		if s.tx.index != s.completion.index {
			dropped += s.transmit()
			if g.options.BusyPoll && g.options.ZeroCopy && s.tx.pending() > 0 {
				s.wakeDriver()
			}
			g.reclaimCompleted(s)
		}
	}
	for i := range g.sockets {
		g.refill(&g.sockets[i])
	}
	return dropped
}

func (g *Group) reclaimCompleted(s *socket) {
	completed := s.completion.available()
	if completed == 0 {
		return
	}
	for range completed {
		g.Release(Desc{Addr: *s.completion.next()})
	}
	s.completion.consumer.Store(s.completion.index)
}

// refill keeps the fill and RX rings at ringSize frames between them, so that neither
// can overflow.
func (g *Group) refill(s *socket) {
	missing := min(ringSize-int(s.fill.index-s.rx.index), len(g.free))
	if missing == 0 {
		return
	}
	for range missing {
		*s.fill.next() = g.allocFrame()
	}
	s.fill.producer.Store(s.fill.index)
}
