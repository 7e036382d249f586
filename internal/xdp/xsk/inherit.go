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

// Inherit maps the sockets of another process's group, which stay bound, and
// owns the descriptors from now on. The group is usable once that process has
// called Yield and this one TakeOver.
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

// Yield leaves the free list where an heir finds it. The caller must have
// flushed, and may go on using the group if nobody takes over.
func (g *Group) Yield() { g.umem.freeList[0] = uint64(copy(g.umem.freeList[1:], g.free)) }

// TakeOver goes on from where the other process yielded.
func (g *Group) TakeOver() {
	g.free = append(g.free[:0], g.umem.freeList[1:][:g.umem.freeList[0]]...)
	for i := range g.sockets {
		s := &g.sockets[i]
		s.rx.index, s.completion.index = s.rx.consumer.Load(), s.completion.consumer.Load()
		s.tx.index, s.fill.index = s.tx.producer.Load(), s.fill.producer.Load()
	}
}
