// Package flowcache is the workers' side of the flow cache. A worker inserts the
// rewrite of a busy flow into memory that it shares with the XDP program, which then
// forwards that flow's packets itself. flowcache.h in package steer is the reader, and
// describes the layout of an entry.
//
// A flow's entries belong to whoever holds that flow's lock. Nothing here allocates or
// makes a system call.
//
// Start reading at Cache.Insert, in cache.go.
package flowcache

import (
	"math/bits"
	"sync/atomic"
	"unsafe"

	"example.com/fwd/internal/wire/packet"
)

const (
	probes      = 4 // the slots in which a key may be stored
	goldenRatio = 0x9e3779b97f4a7c15

	// The sizes of an entry, in words.
	entryWords4 = 8
	entryWords6 = 16
)

// Memory is the BPF arrays of a loaded program, mapped into this process.
type Memory struct {
	IPv4, IPv6, Egress []byte
	Seed               uint64
	Shift              uint32 // 64 minus log2 of the number of entries in each family
}

// Cache is a hash table for each address family. It is safe for concurrent use.
type Cache struct {
	seed   uint64
	shift  uint32
	tables [2]table // IPv4, IPv6
	egress []atomic.Uint64
	used   []atomic.Uint64 // a bitmap of the slots in use, so that a scan need not read the entries
	count  atomic.Int64
}

type table struct {
	words     []atomic.Uint64
	stride    int // words in an entry
	addrWords int // words in a pair of addresses
	first     int // the cache-wide number of the table's first slot
}

func wordsOf(memory []byte) []atomic.Uint64 {
	return unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&memory[0])), len(memory)/8)
}

// New returns a cache that uses m, in which no entry may be set.
func New(m Memory) *Cache {
	entries := 1 << (64 - m.Shift)
	return &Cache{
		seed: m.Seed, shift: m.Shift, egress: wordsOf(m.Egress), used: make([]atomic.Uint64, 2*entries/64),
		tables: [2]table{{wordsOf(m.IPv4), entryWords4, 1, 0}, {wordsOf(m.IPv6), entryWords6, 4, entries}},
	}
}

// Len is how many entries are set. A translated flow may have two.
func (c *Cache) Len() int { return int(c.count.Load()) }

// Slots is how many entries there is room for, half of them for each family.
func (c *Cache) Slots() int { return len(c.used) * 64 }

func mix(h, word uint64) uint64 {
	h = (h ^ word) * goldenRatio
	return h ^ h>>32
}

// encodedKey is a flow's key in the form that the XDP program compares.
type encodedKey struct {
	table     *table
	addresses [4]uint64
	id        uint64
	hash      uint64 // of the addresses
	home      int    // the first slot to probe
}

func (c *Cache) encodeKey(key *packet.Tuple) encodedKey {
	p := encodedKey{table: &c.tables[1], addresses: addressWords(key.Src, key.Dst), id: portsWord(key) | uint64(key.Proto)<<32, hash: c.seed}
	if key.Src.Is4() {
		p.table = &c.tables[0]
	}
	for _, word := range p.addresses[:p.table.addrWords] {
		p.hash = mix(p.hash, word)
	}
	p.home = int((p.hash ^ p.id) * goldenRatio >> c.shift)
	return p
}

func (c *Cache) entry(p *encodedKey, probe int) Entry {
	t, slot := p.table, p.home^probe
	return Entry{c, t.words[slot*t.stride:][:t.stride], t.addrWords, t.first + slot, p.hash}
}

// Find returns the entry that Insert made for a key.
func (c *Cache) Find(key *packet.Tuple) (Entry, bool) {
	p := c.encodeKey(key)
	for probe := range probes {
		if e := c.entry(&p, probe); e.matches(&p) {
			return e, true
		}
	}
	return Entry{}, false
}

// Insert makes the XDP program apply a rewrite to packets with this key. It returns
// false if all the key's slots are taken. KeyAt returns the tag, which is 0 or 1.
func (c *Cache) Insert(key *packet.Tuple, tag uint8, r *Rewrite) bool {
	p := c.encodeKey(key)
	for probe := range probes {
		e := c.entry(&p, probe)
		id := &e.words[e.addrWords]
		if id.Load() != 0 {
			continue
		}
		if claimed := id.CompareAndSwap(0, p.id|uint64(tag)<<tagShift); !claimed {
			continue
		}
		for i, word := range p.addresses[:e.addrWords] {
			e.words[i].Store(word)
		}
		e.counter().Store(0) // the program may have counted a packet after the last Delete
		e.Update(key, r)
		c.used[e.slot/64].Or(1 << (e.slot % 64))
		c.count.Add(1)
		return true
	}
	return false
}

// NextUsed returns the first used slot in [slot, end), or end if there is none.
func (c *Cache) NextUsed(slot, end int) int {
	for slot < end {
		if word := c.used[slot/64].Load() >> (slot % 64); word != 0 {
			return min(slot+bits.TrailingZeros64(word), end)
		}
		slot = (slot | 63) + 1
	}
	return end
}

// KeyAt returns the key and tag of a slot. Without the flow's lock they may be
// out of date or torn, so they serve only to look the flow up.
func (c *Cache) KeyAt(slot int) (key packet.Tuple, tag uint8) {
	t := &c.tables[slot/c.tables[1].first]
	words := t.words[(slot-t.first)*t.stride:]
	word := func(i int) uint64 { return bits.ReverseBytes64(words[i].Load()) }
	if t.addrWords == 1 {
		addrWords := word(0)
		key.Src, key.Dst = packet.Addr4(uint32(addrWords>>32)), packet.Addr4(uint32(addrWords))
	} else {
		key.Src, key.Dst = packet.Addr{Hi: word(0), Lo: word(1)}, packet.Addr{Hi: word(2), Lo: word(3)}
	}
	id := words[t.addrWords].Load()
	ports := bits.ReverseBytes32(uint32(id))
	key.SrcPort, key.DstPort, key.Proto = uint16(ports>>16), uint16(ports), uint8(id>>32)
	return key, uint8(id >> tagShift & 1)
}
