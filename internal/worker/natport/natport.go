// Package natport allocates the source ports of translated flows.
//
// Start at Allocator in natport.go. Workers use it through Leases.
package natport

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"example.com/fwd/internal/sys/spin"
)

// Allocator allocates the source ports of one SNAT address towards one backend. It cycles through
// the range, so that a released port is reused as late as possible. It is safe for concurrent use
// and takes no lock.
type Allocator struct {
	taken    []atomic.Uint64 // a slice, since the nil check of an array pointer would load a cold cache line
	next     atomic.Uint32
	lasting  atomic.Int32
	slot     uint32        // its index in each worker's Leases
	idleHint atomic.Uint32 // the word in which Idle last found a port
	_        [24]byte      // pads to a cache line
}

// allocators counts the allocators made so far, to spread them over the lease slots.
var allocators atomic.Uint32

// New returns an allocator with every port free.
func New() *Allocator {
	a := &Allocator{taken: make([]atomic.Uint64, portWords), slot: allocators.Add(1) % leaseSlots}
	a.Randomize()
	return a
}

// word returns the word that holds a port's bit. Consecutive words are leased to different
// workers, so they are stored in different cache lines.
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
		bit := free & -free
		if old := word.Or(bit); old&bit == 0 {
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

// NextOldest advances the cursor to the next unreserved port, and returns it whether or not it is
// taken. Successive calls thus give candidates for eviction, oldest first. It fails if all ports
// are reserved.
func (a *Allocator) NextOldest(reserved *Set) (uint16, bool) {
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

// Randomize makes Take continue from a random port.
func (a *Allocator) Randomize() { a.next.Store(rand.Uint32()) }

// RandomizeOutside is Randomize for sampling ports. It avoids reserved ports, because every start
// within a reserved range leads to the same next port.
func (a *Allocator) RandomizeOutside(reserved *Set) {
	const tries = 16
	for range tries {
		a.Randomize()
		if !reserved.has(a.cursor()) {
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

// Idle reports whether no port is taken. It starts where it last found a taken port, so polling a
// draining allocator is cheap.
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

// Clone returns an independent copy, which will allocate the same port next.
func (a *Allocator) Clone() *Allocator {
	c := New()
	for i := range a.taken {
		c.taken[i].Store(a.taken[i].Load())
	}
	c.next.Store(a.next.Load())
	c.lasting.Store(a.lasting.Load())
	return c
}
