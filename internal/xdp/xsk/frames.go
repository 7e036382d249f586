package xsk

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/prefetch"
)

// Receive takes the frames that wait on a socket, as many as fit into batch.
func (g *Group) Receive(socket int, batch *[BatchSize]Desc) []Desc {
	s := &g.sockets[socket]
	waiting := s.rx.available()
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
	s.rx.consumer.Store(s.rx.index)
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
	if s.txRoom() == 0 {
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

// txRoom counts frames until they complete, so that the completion ring
// cannot overflow either.
func (s *socket) txRoom() int { return ringSize - int(s.tx.index-s.completion.index) }

func (g *Group) allocFrame() uint64 {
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
	done := s.completion.available()
	if done == 0 {
		return
	}
	for range done {
		g.Release(Desc{Addr: *s.completion.next()})
	}
	s.completion.consumer.Store(s.completion.index)
}

// refill keeps ringSize frames on the receive side, so that neither of its
// rings can overflow.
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
