// Package natport hands out the source ports of translated flows.
package natport

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"example.com/fwd/internal/sys/spin"
)

// Allocator hands out the source ports of one address towards one backend. It goes
// round the range, so that a port rests as long as it can before its next use.
// It is safe for concurrent use and takes no lock.
type Allocator struct {
	taken   []atomic.Uint64 // the nil check of an array's pointer would load a cold line
	next    atomic.Uint32
	lasting atomic.Int32
	place   uint32        // among a worker's Leases
	seenAt  atomic.Uint32 // the word in which Idle last found a port
	_       [24]byte      // to a cache line
}

// allocators counts those that were made, to give each the next place.
var allocators atomic.Uint32

// New returns an allocator with every port free.
func New() *Allocator {
	p := &Allocator{taken: make([]atomic.Uint64, portWords), place: allocators.Add(1) % leasePlaces}
	p.Scatter()
	return p
}

// word holds the bit of a port. Words that follow each other go to different
// workers, so they lie in different cache lines.
func (p *Allocator) word(port uint16) *atomic.Uint64 {
	const perLine, lines = 8, portWords / 8
	return &p.taken[port/64%lines*perLine+port/64/lines]
}

// Take allocates a port that is not reserved. It fails only if there is none.
func (p *Allocator) Take(reserved *Set) (uint16, bool) {
	from := p.cursor()
	for range portWords + 1 {
		if port, ok := p.takeInWord(from, reserved); ok {
			p.goOnFrom(port + 1)
			return port, true
		}
		from = nextWord(from)
	}
	return 0, false
}

func nextWord(port uint16) uint16 { return port | 63 + 1 }

// takeInWord allocates this port, or a later one of the same word.
func (p *Allocator) takeInWord(from uint16, reserved *Set) (uint16, bool) {
	word, passed := p.word(from), uint64(1)<<(from%64)-1
	for {
		free := ^(word.Load() | reserved.words[from/64] | passed)
		if free == 0 {
			return 0, false
		}
		if bit := free & -free; word.Or(bit)&bit == 0 {
			return from&^63 + uint16(bits.TrailingZeros64(bit)), true
		}
	}
}

func (p *Allocator) cursor() uint16       { return uint16(p.next.Load()) }
func (p *Allocator) goOnFrom(port uint16) { spin.Release(&p.next, uint32(port)) }

// Claim takes one particular port, and reports whether it was free.
func (p *Allocator) Claim(port uint16) bool {
	bit := uint64(1) << (port % 64)
	return p.word(port).Or(bit)&bit == 0
}

// Oldest names, call after call, the ports in the order in which Take goes
// round them, for one who must free a port when none is left. It fails if all
// are reserved.
func (p *Allocator) Oldest(reserved *Set) (uint16, bool) {
	port := p.cursor()
	for range portWords + 1 {
		if usable := ^reserved.words[port/64] >> (port % 64); usable != 0 {
			port += uint16(bits.TrailingZeros64(usable))
			p.goOnFrom(port + 1)
			return port, true
		}
		port = nextWord(port)
	}
	return 0, false
}

// Release gives back a port that Take or Claim took.
func (p *Allocator) Release(port uint16) { p.word(port).And(^(1 << (port % 64))) }

// Scatter makes Take go on from a random port.
func (p *Allocator) Scatter() { p.next.Store(rand.Uint32()) }

// ScatterAmong is Scatter for one who samples the ports. From anywhere in a
// reserved range the way leads to the same port, so it avoids these.
func (p *Allocator) ScatterAmong(reserved *Set) {
	const tries = 16
	for range tries {
		if p.Scatter(); !reserved.has(p.cursor()) {
			return
		}
	}
}

// Used counts the ports that are taken.
func (p *Allocator) Used() (used int) {
	for i := range p.taken {
		used += bits.OnesCount64(p.taken[i].Load())
	}
	return used
}

// Idle reports whether no port is taken. It is quick for one who asks again and
// again while the last ports come back.
func (p *Allocator) Idle() bool {
	first := p.seenAt.Load()
	for i := range uint32(portWords) {
		if at := (first + i) % portWords; p.taken[at].Load() != 0 {
			p.seenAt.Store(at)
			return false
		}
	}
	return true
}

// Clone returns an allocator of its own that would next hand out the same port.
func (p *Allocator) Clone() *Allocator {
	c := New()
	for i := range p.taken {
		c.taken[i].Store(p.taken[i].Load())
	}
	c.next.Store(p.next.Load())
	c.lasting.Store(p.lasting.Load())
	return c
}
