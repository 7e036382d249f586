package conntrack

import (
	"math/bits"
	"sync/atomic"

	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/sys/spin"
)

const (
	cacheLine      = 64
	slotsPerBucket = 12
	overflowLimit  = 0xf
)

// index maps a key's hash to entries, by open addressing over buckets. An
// entry never moves, which is what lets readers go without a lock.
//
// Writers lock one bucket at a time, by a bit in the bucket itself,
// so workers write to no common word unless they meet in the same bucket.
type index struct {
	buckets offheap.Array[bucket] // an odd number, so that every stride reaches each
}

// bucket is one cache line.
type bucket struct {
	// The first twelve bytes are each slot's tag, 0 when it is empty. The last
	// four hold seven 4-bit overflow counts, each for a seventh of the hashes: how
	// many entries found this bucket full and went on. A lookup stops where its
	// count is 0. The top four bits have the two flags below.
	tags [2]atomic.Uint64
	refs [slotsPerBucket]atomic.Uint32
}

// The flags in a bucket's second word.
const (
	// bucketLocked guards the bucket. Its holder waits for nothing.
	bucketLocked = 1 << 63
	// homeClaimed stops others from adding a key with this home while a writer is
	// in the buckets that follow. So no key is added twice.
	homeClaimed = 1 << 62
)

func newIndex(capacity int) (x index, err error) {
	buckets := capacity*2/17 + 1 // 8.5 flows a bucket keeps the index under 8 bytes a flow
	x.buckets, err = offheap.NewChecked[bucket](buckets | 1)
	return x, err
}

// The tag takes the hash's low bits, and the bucket its high ones.
func tagOf(hash uint64) uint8 { return max(uint8(hash), 1) }

// home is the first bucket of a hash's probe sequence.
func (x *index) home(hash uint64) uint32 {
	return uint32(hash >> 32 * uint64(len(x.buckets.Items)) >> 32)
}

// next is the following bucket of a hash's probe sequence, which visits the whole
// index. The stride depends on the hash. With one stride for all, what overflows from
// a full bucket would fill its neighbour, and long runs of full buckets would form.
func (x *index) next(at uint32, hash uint64) uint32 {
	end := uint32(len(x.buckets.Items))
	for at += strideOf(hash); at >= end; {
		at -= end
	}
	return at
}

func strideOf(hash uint64) uint32 { return 1 << (hash >> 8 & 3) }

// link adds an entry to an index, unless another there has its key.
func (t *Table) link(from Direction, key *Key, hash uint64, ref uint32) Outcome {
	x := &t.indexes[from]
	home := x.home(hash)
	b := &x.buckets.Items[home]
	b.lock(homeClaimed)
	outcome := Inserted
	if t.bucketHasKeyLocked(b, from, key, hash) {
		outcome = Exists
	} else if added := b.addAtHomeLocked(hash, ref); !added {
		b.flipLocked(homeClaimed | bucketLocked)
		outcome = Exists
		if !t.overflowHasKey(home, from, key, hash) {
			outcome = x.place(hash, home, ref)
		}
		b.lock(0)
		b.flipLocked(homeClaimed)
	}
	b.unlock()
	return outcome
}

// bucketHasKeyLocked reports whether a locked bucket has the key.
func (t *Table) bucketHasKeyLocked(b *bucket, from Direction, key *Key, hash uint64) bool {
	for slots := b.match(tagOf(hash)); slots != 0; slots = slots.rest() {
		if t.hasKey(b.refs[slots.first()].Load(), from, key) {
			return true
		}
	}
	return false
}

// overflowHasKey looks for a key in the buckets after its home, which the caller has
// claimed.
func (t *Table) overflowHasKey(home uint32, from Direction, key *Key, hash uint64) (found bool) {
	x := &t.indexes[from]
	for at := home; !found && x.buckets.Items[at].overflow(hash) != 0; {
		at = x.next(at, hash)
		if at == home {
			break
		}
		// Without the tag there is no entry to read, and so no need of the lock.
		if b := &x.buckets.Items[at]; b.match(tagOf(hash)) != 0 {
			b.lock(0)
			found = t.bucketHasKeyLocked(b, from, key, hash)
			b.unlock()
		}
	}
	return found
}

// place puts an entry into the first empty slot of its probe sequence.
func (x *index) place(hash uint64, home, ref uint32) Outcome {
	for at := home; ; {
		b := &x.buckets.Items[at]
		b.lock(0)
		if b.addLocked(hash, ref) {
			b.unlock()
			return Inserted
		}
		b.countOverflowLocked(hash, 1)
		b.unlock()
		at = x.next(at, hash)
		if at == home {
			x.uncountOverflow(hash, home, home)
			return Full
		}
	}
}

// unlink takes out an entry that is in the index.
func (x *index) unlink(hash uint64, ref uint32) {
	tag, home := tagOf(hash), x.home(hash)
	for at := home; ; {
		b := &x.buckets.Items[at]
		b.lock(0)
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			if slot := slots.first(); b.refs[slot].Load() == ref {
				b.flipTagLocked(slot, tag)
				b.unlock()
				if at != home {
					x.uncountOverflow(hash, home, at)
				}
				return
			}
		}
		b.unlock()
		at = x.next(at, hash)
		if at == home {
			panic("conntrack: a flow was inserted with a hash that is not its key's")
		}
	}
}

// uncountOverflow lowers the overflow counts along a probe sequence, from home up to
// end, or all the way round if those are the same.
func (x *index) uncountOverflow(hash uint64, home, end uint32) {
	for at := home; ; {
		b := &x.buckets.Items[at]
		b.lock(0)
		b.countOverflowLocked(hash, -1)
		b.unlock()
		at = x.next(at, hash)
		if at == end {
			return
		}
	}
}

// lock locks the bucket, once none of the awaited flags is set either.
func (b *bucket) lock(awaited uint64) {
	for spins := 0; ; spins++ {
		if word := b.tags[1].Load(); word&(bucketLocked|awaited) == 0 && b.tags[1].CompareAndSwap(word, word|bucketLocked) {
			return
		}
		spin.BackOff(spins)
	}
}

func (b *bucket) unlock() { b.flipLocked(bucketLocked) }

// flipLocked changes flags of a locked bucket.
func (b *bucket) flipLocked(flags uint64) { spin.Release64(&b.tags[1], b.tags[1].Load()^flags) }

// addLocked gives an entry a slot of a locked bucket, if one is empty.
func (b *bucket) addLocked(hash uint64, ref uint32) bool {
	empty := b.match(0)
	if empty != 0 {
		spin.Release(&b.refs[empty.first()], ref)
		b.flipTagLocked(empty.first(), tagOf(hash))
	}
	return empty != 0
}

// addAtHomeLocked is addLocked, unless the key might be in a later bucket.
func (b *bucket) addAtHomeLocked(hash uint64, ref uint32) bool {
	if b.overflow(hash) != 0 {
		return false
	}
	return b.addLocked(hash, ref)
}

// countOverflowLocked changes a bucket's overflow count. One that has reached its
// limit stays there, which only makes some misses slower.
func (b *bucket) countOverflowLocked(hash uint64, change int64) {
	if b.overflow(hash) != overflowLimit {
		spin.Release64(&b.tags[1], b.tags[1].Load()+uint64(change<<overflowShift(hash)))
	}
}

func overflowShift(hash uint64) uint64 { return 32 + hash>>10&0xff*7>>8*4 }

func (b *bucket) overflow(hash uint64) uint8 {
	return uint8(b.tags[1].Load()>>overflowShift(hash)) & overflowLimit
}

// flipTagLocked gives an empty slot this tag, or empties a slot that has it.
func (b *bucket) flipTagLocked(slot int, tag uint8) {
	word := &b.tags[slot>>3&1]
	spin.Release64(word, word.Load()^uint64(tag)<<(slot&7*8))
}

// slotSet has bit 8n+7 set for slot n below 8, and bit 8n+3 for slot 8+n.
type slotSet uint64

// match compares all twelve tags at once.
func (b *bucket) match(tag uint8) slotSet {
	pattern := uint64(tag) * 0x0101010101010101
	return slotSet(zeroBytes(b.tags[0].Load()^pattern) | zeroBytes(b.tags[1].Load()^pattern)&0xffffffff>>4)
}

// zeroBytes sets the top bit of each byte of word that is zero.
func zeroBytes(word uint64) uint64 {
	const low = 0x7f7f7f7f7f7f7f7f
	return ^(word&low + low | word | low)
}

func (s slotSet) first() int {
	bit := bits.TrailingZeros64(uint64(s))
	return bit>>3 | ^bit&4<<1
}

func (s slotSet) rest() slotSet { return s & (s - 1) }
