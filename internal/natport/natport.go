// Package natport hands out the source ports of translated flows.
package natport

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"example.com/fwd/internal/spin"
)

const portWords = 1 << 16 / 64

// Set is a set of port numbers. The zero value is empty.
type Set [portWords]uint64

// Add puts the ports from first to last in the set.
func (s *Set) Add(first, last uint16) {
	for port := int(first); port <= int(last); port++ {
		s[port/64] |= 1 << (port % 64)
	}
}

// Allocator hands out the source ports of one address towards one backend. It goes
// round the range, so that a port rests as long as it can before its next use.
// It is safe for concurrent use and takes no lock.
type Allocator struct {
	taken []atomic.Uint64 // the nil check of an array's pointer would load a cold line
	next  atomic.Uint32
	used  atomic.Int32
	// Lasting is for the caller to count ports with.
	Lasting atomic.Int32
}

// New returns an allocator with every port free.
func New() *Allocator {
	p := &Allocator{taken: make([]atomic.Uint64, portWords)}
	p.Scatter()
	return p
}

// Take allocates a port that is not reserved. It fails only if there is none.
func (p *Allocator) Take(reserved *Set) (uint16, bool) {
	start := p.Next()
	word, passed := start/64, uint64(1)<<(start%64)-1
	for range portWords + 1 {
		for {
			free := ^(p.taken[word].Load() | reserved[word] | passed)
			if free == 0 {
				break
			}
			if bit := free & -free; p.taken[word].Or(bit)&bit == 0 {
				port := word*64 + uint16(bits.TrailingZeros64(bit))
				spin.Release(&p.next, uint32(port)+1)
				p.used.Add(1)
				return port, true
			}
		}
		word, passed = (word+1)%portWords, 0
	}
	return 0, false
}

// Next is the port that Take will try first.
func (p *Allocator) Next() uint16 { return uint16(p.next.Load()) }

// Claim takes one particular port, and reports whether it was free.
func (p *Allocator) Claim(port uint16) bool {
	bit := uint64(1) << (port % 64)
	free := p.taken[port/64].Or(bit)&bit == 0
	if free {
		p.used.Add(1)
	}
	return free
}

// Oldest names, call after call, the ports in the order in which Take goes
// round them, for one who must free a port when none is left.
func (p *Allocator) Oldest(reserved *Set) uint16 {
	port := p.Next()
	for range portWords {
		if usable := ^reserved[port/64] >> (port % 64); usable != 0 {
			port += uint16(bits.TrailingZeros64(usable))
			break
		}
		port = port | 63 + 1
	}
	spin.Release(&p.next, uint32(port)+1)
	return port
}

// Release gives back a port that Take or Claim took.
func (p *Allocator) Release(port uint16) {
	p.taken[port/64].And(^(1 << (port % 64)))
	p.used.Add(-1)
}

// Scatter makes Take go on from a random port.
func (p *Allocator) Scatter() { p.next.Store(rand.Uint32()) }

// Used is how many ports are taken.
func (p *Allocator) Used() int { return int(p.used.Load()) }

// Clone returns an allocator of its own that would next hand out the same port.
func (p *Allocator) Clone() *Allocator {
	c := New()
	for i := range p.taken {
		c.taken[i].Store(p.taken[i].Load())
	}
	c.next.Store(p.next.Load())
	c.used.Store(p.used.Load())
	c.Lasting.Store(p.Lasting.Load())
	return c
}
