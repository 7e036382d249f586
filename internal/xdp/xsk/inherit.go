package xsk

import "fmt"

// FDs are the descriptors with which another process can Inherit the group.
func (g *Group) FDs() []int {
	fds := []int{g.umem.fd}
	for i := range g.sockets {
		fds = append(fds, g.sockets[i].fd)
	}
	return fds
}

// Inherit maps the UMEM and the rings of a predecessor's group, whose sockets stay
// bound. It takes ownership of the descriptors. The group is usable once the
// predecessor has called Yield and this process has called TakeOver.
func Inherit(fds []int, o Options) (*Group, error) {
	g := newGroup(len(fds)-1, o)
	g.umem.fd = fds[0]
	for _, fd := range fds[1:] {
		g.add(fd)
	}
	err := g.umem.mmap(cap(g.free))
	for i := 0; i < len(g.sockets) && err == nil; i++ {
		err = g.sockets[i].mapRings()
	}
	if err != nil {
		g.Close()
		return nil, fmt.Errorf("take over the packet buffers: %w", err)
	}
	return g, nil
}

// Yield writes the free list into the shared memory, for a successor. The caller must
// have flushed, and may go on using the group if no successor takes over.
func (g *Group) Yield() { g.umem.freeList[0] = uint64(copy(g.umem.freeList[1:], g.free)) }

// TakeOver loads the free list and the ring indices that the predecessor left.
func (g *Group) TakeOver() {
	g.free = append(g.free[:0], g.umem.freeList[1:][:g.umem.freeList[0]]...)
	for i := range g.sockets {
		s := &g.sockets[i]
		s.rx.index, s.completion.index = s.rx.consumer.Load(), s.completion.consumer.Load()
		s.tx.index, s.fill.index = s.tx.producer.Load(), s.fill.producer.Load()
	}
}
