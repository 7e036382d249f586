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
	taken    []atomic.Uint64 // the nil check of an array's pointer would load a cold line
	next     atomic.Uint32
	lasting  atomic.Int32
	slot     uint32        // among a worker's Leases
	idleHint atomic.Uint32 // the word in which Idle last found a port
	_        [24]byte      // to a cache line
}

// allocators counts those that were made, to give each the next place.
var allocators atomic.Uint32

// New returns an allocator with every port free.
func New() *Allocator {
	a := &Allocator{taken: make([]atomic.Uint64, portWords), slot: allocators.Add(1) % leaseSlots}
	a.Scatter()
	return a
}

// word holds the bit of a port. Words that follow each other go to different
// workers, so they lie in different cache lines.
func (a *Allocator) word(port uint16) *atomic.Uint64 {
	const perLine, lines = 8, portWords / 8
	return &a.taken[port/64%lines*perLine+port/64/lines]
}

// Take allocates a port that is not reserved. It fails only if there is none.
func (a *Allocator) Take(reserved *Set) (uint16, bool) {
	from := a.cursor()
	for range portWords + 1 {
		if port, ok := a.takeInWord(from, reserved); ok {
			a.setCursor(port + 1)
			return port, true
		}
		from = nextWord(from)
	}
	return 0, false
}

func nextWord(port uint16) uint16 { return port | 63 + 1 }

// takeInWord allocates this port, or a later one of the same word.
func (a *Allocator) takeInWord(from uint16, reserved *Set) (uint16, bool) {
	word, passed := a.word(from), uint64(1)<<(from%64)-1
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

func (a *Allocator) cursor() uint16        { return uint16(a.next.Load()) }
func (a *Allocator) setCursor(port uint16) { spin.Release(&a.next, uint32(port)) }

// Claim takes one particular port, and reports whether it was free.
func (a *Allocator) Claim(port uint16) bool {
	bit := uint64(1) << (port % 64)
	return a.word(port).Or(bit)&bit == 0
}

// Oldest names, call after call, the ports in the order in which Take goes
// round them, for one who must free a port when none is left. It fails if all
// are reserved.
func (a *Allocator) Oldest(reserved *Set) (uint16, bool) {
	port := a.cursor()
	for range portWords + 1 {
		if usable := ^reserved.words[port/64] >> (port % 64); usable != 0 {
			port += uint16(bits.TrailingZeros64(usable))
			a.setCursor(port + 1)
			return port, true
		}
		port = nextWord(port)
	}
	return 0, false
}

// Release gives back a port that Take or Claim took.
func (a *Allocator) Release(port uint16) { a.word(port).And(^(1 << (port % 64))) }

// Scatter makes Take go on from a random port.
func (a *Allocator) Scatter() { a.next.Store(rand.Uint32()) }

// ScatterAmong is Scatter for one who samples the ports. From anywhere in a
// reserved range the way leads to the same port, so it avoids these.
func (a *Allocator) ScatterAmong(reserved *Set) {
	const tries = 16
	for range tries {
		if a.Scatter(); !reserved.has(a.cursor()) {
			return
		}
	}
}

// Used counts the ports that are taken.
func (a *Allocator) Used() (used int) {
	for i := range a.taken {
		used += bits.OnesCount64(a.taken[i].Load())
	}
	return used
}

// Idle reports whether no port is taken. It is quick for one who asks again and
// again while the last ports come back.
func (a *Allocator) Idle() bool {
	first := a.idleHint.Load()
	for i := range uint32(portWords) {
		if at := (first + i) % portWords; a.taken[at].Load() != 0 {
			a.idleHint.Store(at)
			return false
		}
	}
	return true
}

// Clone returns an allocator of its own that would next hand out the same port.
func (a *Allocator) Clone() *Allocator {
	c := New()
	for i := range a.taken {
		c.taken[i].Store(a.taken[i].Load())
	}
	c.next.Store(a.next.Load())
	c.lasting.Store(a.lasting.Load())
	return c
}
