package xsk

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ringSize is the number of entries in every ring.
const ringSize = 4096

// ring is a single-producer, single-consumer queue shared with the kernel. We produce
// on the fill and TX rings, and consume from the RX and completion rings. Go's atomics
// give the acquire and release ordering that the two indices need.
type ring[T uint64 | unix.XDPDesc] struct {
	producer, consumer, flags *atomic.Uint32
	entries                   *[ringSize]T
	// index is the local copy of our own index. The kernel sees it only once it is
	// stored in producer or consumer.
	index   uint32
	mapping []byte
}

func (r *ring[T]) mmap(fd int, page int64, at unix.XDPRingOffset) error {
	size := int(at.Desc) + int(unsafe.Sizeof(*r.entries))
	mapping, err := unix.Mmap(fd, page, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return fmt.Errorf("map a ring: %w", err)
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&mapping[offset])) }
	r.producer, r.consumer, r.flags = word(at.Producer), word(at.Consumer), word(at.Flags)
	r.entries, r.mapping = (*[ringSize]T)(unsafe.Pointer(&mapping[at.Desc])), mapping
	return nil
}

func (r *ring[T]) unmap() {
	_ = unix.Munmap(r.mapping) // fails only if it was never mapped
	*r = ring[T]{}
}

// next returns the entry at our index, and advances the index.
func (r *ring[T]) next() *T {
	r.index++
	return &r.entries[(r.index-1)%ringSize]
}

// available is how many entries the kernel has produced for us.
func (r *ring[T]) available() int { return int(r.producer.Load() - r.index) }

// pending is how many of our entries the kernel has yet to consume.
func (r *ring[T]) pending() int { return int(r.index - r.consumer.Load()) }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }
