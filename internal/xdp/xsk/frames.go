package xsk

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/prefetch"
)

// Receive takes the frames that wait on a socket, as many as fit into batch.
func (g *Group) Receive(socket int, batch *[BatchSize]Desc) []Desc {
	s := &g.sockets[socket]
	waiting := s.rx.waiting()
	if waiting == 0 {
		if g.options.BusyPoll || s.fill.needsWakeup() {
			s.kick(unix.SYS_RECVFROM)
		}
		return nil
	}
	descs := batch[:min(waiting, BatchSize)]
	for i := range descs {
		descs[i] = *s.rx.next()
		prefetch.Line(unsafe.Pointer(&g.umem.frames[descs[i].Addr]))
	}
	s.rx.consumer.Store(s.rx.head)
	return descs
}

// Buffer returns the whole frame that d points into, and where d starts in it.
func (g *Group) Buffer(d Desc) (frame []byte, start int) {
	base := g.umem.frameOf(d)
	end := base + g.umem.frameSize
	return g.umem.frames[base:end:end], int(d.Addr - base)
}

// Release gives a frame back unsent.
func (g *Group) Release(d Desc) { g.free = append(g.free, g.umem.frameOf(d)) }

// Send queues bytes start to end of d's frame for the next Flush. If the ring
// is full, it releases the frame and returns false.
func (g *Group) Send(socket int, d Desc, start, end int) bool {
	s := &g.sockets[socket]
	if s.sendRoom() == 0 {
		g.Release(d)
		return false
	}
	*s.tx.next() = Desc{Addr: g.umem.frameOf(d) + uint64(start), Len: uint32(end - start)}
	return true
}

// SendCopy queues a copy of a packet for the next Flush, or returns false for
// lack of room, or because the kernel would take it for invalid.
func (g *Group) SendCopy(socket int, packet []byte) bool {
	s := &g.sockets[socket]
	pieces := (len(packet)-1)/int(g.umem.frameSize) + 1
	if len(packet) > g.options.longestPacket() || pieces > min(s.sendRoom(), len(g.free)) {
		return false
	}
	for len(packet) > 0 {
		d := Desc{Addr: g.take()}
		frame, _ := g.Buffer(d)
		d.Len = uint32(copy(frame, packet))
		if packet = packet[d.Len:]; len(packet) > 0 {
			d.Options = unix.XDP_PKT_CONTD
		}
		*s.tx.next() = d
	}
	return true
}

// sendRoom counts frames until they complete, so that the completion ring
// cannot overflow either.
func (s *socket) sendRoom() int { return ringSize - int(s.tx.head-s.completion.head) }

func (g *Group) take() uint64 {
	last := len(g.free) - 1
	addr := g.free[last]
	g.free = g.free[:last]
	return addr
}

// Flush sends what is queued, takes back what has been sent, and gives the
// kernel buffers to receive into. It returns how many frames drivers dropped.
func (g *Group) Flush() (dropped int) {
	for i := range g.sockets {
		s := &g.sockets[i]
		if s.tx.head != s.completion.head {
			dropped += s.transmit()
			if g.options.BusyPoll && g.options.ZeroCopy && s.tx.unread() > 0 {
				s.wakeDriver()
			}
			g.reclaim(s)
		}
	}
	for i := range g.sockets {
		g.refill(&g.sockets[i])
	}
	return dropped
}

func (g *Group) reclaim(s *socket) {
	done := s.completion.waiting()
	if done == 0 {
		return
	}
	for range done {
		g.Release(Desc{Addr: *s.completion.next()})
	}
	s.completion.consumer.Store(s.completion.head)
}

// refill keeps ringSize frames on the receive side, so that neither of its
// rings can overflow.
func (g *Group) refill(s *socket) {
	missing := min(ringSize-int(s.fill.head-s.rx.head), len(g.free))
	if missing == 0 {
		return
	}
	for range missing {
		*s.fill.next() = g.take()
	}
	s.fill.producer.Store(s.fill.head)
}
