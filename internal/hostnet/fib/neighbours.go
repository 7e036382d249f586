package fib

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
)

// neighbourKey is an address as two words, IPv4 in its mapped form.
type neighbourKey struct{ high, low uint64 }

func keyOf(addr netip.Addr) neighbourKey {
	b := addr.As16()
	return neighbourKey{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

func (k neighbourKey) addr() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], k.high)
	binary.BigEndian.PutUint64(b[8:], k.low)
	return netip.AddrFrom16(b).Unmap()
}

// neighbourSlot fills half a cache line. It is empty unless hop is Direct.
type neighbourSlot struct {
	key  neighbourKey
	hop  Hop
	used atomic.Bool
}

// markUsed writes at most once between two calls of TakeUsed, so that the cache line
// stays shared among the workers.
func (s *neighbourSlot) markUsed() {
	if !s.used.Load() {
		s.used.Store(true)
	}
}

// neighbourTable is a hash table with linear probing, at most half full.
type neighbourTable struct {
	slots []neighbourSlot
	seed  neighbourKey // random, because hosts on the link choose the keys
}

func newNeighbourTable(capacity int) neighbourTable {
	return neighbourTable{
		slots: make([]neighbourSlot, 2<<bits.Len(uint(capacity))),
		seed:  neighbourKey{rand.Uint64(), rand.Uint64()},
	}
}

// slot returns the slot that holds the neighbour, or the empty one that would.
func (n *neighbourTable) slot(key neighbourKey, link uint8) *neighbourSlot {
	high, low := bits.Mul64(key.high^n.seed.high, key.low^n.seed.low)
	for i := (high ^ low) * goldenRatio64 >> 32; ; i++ {
		s := &n.slots[i&uint64(len(n.slots)-1)]
		if s.hop.Reach != Direct || s.key == key && s.hop.Link == link {
			return s
		}
	}
}

// TakeUsed returns the neighbours that Lookup has returned since the last call on this
// table.
func (t *Table) TakeUsed() []NextHop {
	var used []NextHop
	for i := range t.neighbours.slots {
		if s := &t.neighbours.slots[i]; s.used.Load() {
			s.used.Store(false)
			used = append(used, NextHop{s.key.addr(), t.Links[s.hop.Link].Index})
		}
	}
	return used
}
