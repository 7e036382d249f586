package flowcache

import (
	"math/bits"
	"sync/atomic"
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/packet"
)

const (
	probes = 8 // the slots in which a key may be stored

	// The sizes of an entry, in words. flowcache.h describes them.
	entryWords4 = 8
	entryWords6 = 16
)

// family is the hash table of one address family.
type family struct {
	words     []atomic.Uint64
	stride    int // words in an entry
	addrWords int // words in a pair of addresses
	first     int // the cache-wide number of the table's first slot
}

// Len is how many entries are set. A translated flow may have two.
func (c *Cache) Len() int { return int(c.count.Load()) }

// Slots is how many entries there is room for, half of them for each family.
func (c *Cache) Slots() int { return 2 * c.families[1].first }

// encodedKey is a flow's key in the form that the XDP program compares.
type encodedKey struct {
	table     *family
	addresses [4]uint64
	id        uint64
	hash      uint64 // of the addresses
	home      int    // the first slot to probe
}

func (c *Cache) encodeKey(key *packet.Tuple) encodedKey {
	p := encodedKey{table: &c.families[1], addresses: addressWords(key.Src, key.Dst), id: portsWord(key) | uint64(key.Proto)<<32, hash: c.Seed}
	if key.Src.Is4() {
		p.table = &c.families[0]
	}
	for _, word := range p.addresses[:p.table.addrWords] {
		p.hash = mix(p.hash, word)
	}
	p.home = int((p.hash ^ p.id) * goldenRatio >> c.Shift)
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
// false if all the key's slots are taken. The tag is 1 for a backend's packets, and else 0.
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
		e.lastUsed().Store(0) // the program may have used the entry after the last Delete
		e.Update(key, r)
		c.shared.cacheUsed[e.slot/64].Or(1 << (e.slot % 64))
		c.count.Add(1)
		c.noteUse()
		return true
	}
	return false
}

// NextUsed returns the first used slot in [slot, end), or end if there is none.
func (c *Cache) NextUsed(slot, end int) int {
	for slot < end {
		if word := c.shared.cacheUsed[slot/64].Load() >> (slot % 64); word != 0 {
			return min(slot+bits.TrailingZeros64(word), end)
		}
		slot = (slot | 63) + 1
	}
	return end
}

func (c *Cache) wordsAt(slot int) (*family, []atomic.Uint64) {
	t := &c.families[slot/c.families[1].first]
	return t, t.words[(slot-t.first)*t.stride:]
}

// Prefetch starts loading what IDsAt reads.
func (c *Cache) Prefetch(slot int) {
	t, words := c.wordsAt(slot)
	prefetch.Line(unsafe.Pointer(&words[2*t.addrWords+4]))
}

// IDsAt returns the listener and backend of a slot's flow.
func (c *Cache) IDsAt(slot int) (listener, backend uint16) {
	t, words := c.wordsAt(slot)
	ids := words[2*t.addrWords+4].Load()
	return uint16(ids), uint16(ids >> 16)
}

// KeyAt returns the key and tag of a slot. Without the flow's lock they may be
// out of date or torn, so they serve only to look the flow up.
func (c *Cache) KeyAt(slot int) (key packet.Tuple, tag uint8) {
	t, words := c.wordsAt(slot)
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
