package flowcache

import (
	"sync"
	"sync/atomic"
	"testing"

	"example.com/fwd/internal/wire/packet"
)

func newCache() *Cache {
	memory := map[string][]byte{}
	for name, array := range LayoutFor(64, 1) {
		memory[name] = make([]byte, array.Elements*array.ElementSize)
	}
	return New(memory)
}

// collidingKeys are two flows that differ only in their client, and hash to the same slot.
func collidingKeys(c *Cache) (a, b packet.Tuple) {
	a = packet.Tuple{Src: packet.Addr{Hi: 1}, Dst: packet.Addr{Hi: 2}, SrcPort: 4000, DstPort: 80, Proto: packet.TCP}
	for b = a; b == a || c.encodeKey(&b).home != c.encodeKey(&a).home; {
		b.Src.Hi++
	}
	return a, b
}

func insert(c *Cache, key *packet.Tuple) Entry {
	c.Insert(key, 0, &Rewrite{})
	entry, _ := c.Find(key)
	return entry
}

func TestALateUseIsNotTheNextFlows(t *testing.T) {
	c := newCache()
	a, b := collidingKeys(c)
	first := insert(c, &a)
	first.Delete()
	first.lastUsed().Store(1) // the program had found the entry just before
	second := insert(c, &b)
	if usage := second.TakeUsage(); second.slot != first.slot || usage != (Usage{}) {
		t.Error("the next flow in the slot has been used before its first packet")
	}
}

func TestFlowNeverFindsACollidingFlowsEntry(t *testing.T) {
	c := newCache()
	a, b := collidingKeys(c)
	var turn atomic.Uint64 // odd while a has no entry
	var reading sync.WaitGroup
	const turns = 400_000
	reading.Go(func() {
		for before := turn.Load(); before < turns; before = turn.Load() {
			if _, found := c.Find(&a); found && before%2 == 1 && turn.Load() == before {
				t.Error("a flow without an entry found one")
				return
			}
		}
	})
	for turn.Load() < turns {
		insert(c, &a).Delete() // which leaves its addresses in the slot
		turn.Add(1)
		insert(c, &b).Delete()
		turn.Add(1)
	}
	reading.Wait()
}
