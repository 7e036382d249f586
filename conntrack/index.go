package conntrack

import (
	"math/bits"
	"sync/atomic"

	"example.com/fwd/internal/offheap"
	"example.com/fwd/internal/spin"
)

const (
	cacheLine      = 64
	slotsPerBucket = 12
	overflowLimit  = 0xf
	// Workers seldom meet in so many shards, and the locks of more leave the cache.
	shardsPerWorker, maxShards = 8, 256
	// A shard this large overflows only 13 standard deviations above its mean load.
	minShardBuckets = 128
)

// index maps a key's hash to records, by open addressing over buckets. An
// entry never moves, which is what lets readers go without a lock.
type index struct {
	buckets      offheap.Array[bucket]
	shards       []shard
	shardBuckets uint32 // odd, so that every stride reaches each
}

type shard struct {
	spin.Mutex
	_ [cacheLine - 4]byte
}

// bucket is one cache line.
type bucket struct {
	// The first twelve bytes are each slot's tag, 0 when it is empty. The last
	// four count the entries that found this bucket full and went further, each
	// half a byte for an eighth of the hashes, so that a miss seldom has to go on.
	tags [2]atomic.Uint64
	refs [slotsPerBucket]atomic.Uint32
}

func newIndex(capacity, workers int) (index, error) {
	buckets := capacity*2/17 + 1 // 8.5 flows a bucket keeps the index under 8 bytes a flow
	shards := 1
	for shards < min(workers*shardsPerWorker, maxShards) && buckets/(shards*2) >= minShardBuckets {
		shards *= 2
	}
	x := index{shards: make([]shard, shards), shardBuckets: uint32((buckets+shards-1)/shards) | 1}
	var err error
	x.buckets, err = offheap.NewChecked[bucket](shards * int(x.shardBuckets))
	return x, err
}

func (x *index) size() int { return x.buckets.Size() + len(x.shards)*cacheLine }

// The tag takes the hash's low bits, and the bucket its high ones.
func tagOf(hash uint64) uint8 { return max(uint8(hash), 1) }

// home is the first bucket on a hash's way.
func (x *index) home(hash uint64) uint32 {
	return uint32(hash >> 32 * uint64(len(x.buckets.Items)) >> 32)
}

// shardOf is the shard in which home lies.
func (x *index) shardOf(hash uint64) uint32 { return uint32(hash >> 32 * uint64(len(x.shards)) >> 32) }

// after is the next bucket on a hash's way, which goes round all of its shard.
// Ways have strides of their own, or what a full bucket passes on would fill the
// next, and long runs would form as flows come and go.
func (x *index) after(at uint32, hash uint64) uint32 {
	end := (x.shardOf(hash) + 1) * x.shardBuckets
	for at += strideOf(hash); at >= end; {
		at -= x.shardBuckets
	}
	return at
}

func strideOf(hash uint64) uint32 { return 1 << (hash >> 8 & 3) }

// link adds a record to an index, unless another there has its key.
func (t *Table) link(from Direction, key *Key, hash uint64, ref uint32) Outcome {
	x := &t.indexes[from]
	lock, tag, home := &x.shards[x.shardOf(hash)], tagOf(hash), x.home(hash)
	lock.Lock()
	for at := home; ; {
		b := &x.buckets.Items[at]
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			if t.hasKey(b.refs[slots.first()].Load(), from, key) {
				lock.Unlock()
				return Exists
			}
		}
		if b.overflow(hash) == 0 {
			break
		} else if at = x.after(at, hash); at == home {
			break
		}
	}
	outcome := x.place(hash, home, ref)
	lock.Unlock()
	return outcome
}

// place takes the first empty slot on a hash's way.
func (x *index) place(hash uint64, home, ref uint32) Outcome {
	for at := home; ; {
		b := &x.buckets.Items[at]
		if empty := b.match(0); empty != 0 {
			if at != home {
				x.countOverflow(hash, home, at, 1)
			}
			slot := empty.first()
			spin.Release(&b.refs[slot], ref)
			b.flipTag(slot, tagOf(hash))
			return Inserted
		}
		if at = x.after(at, hash); at == home {
			return Full
		}
	}
}

// unlink takes out a record that is in the index.
func (x *index) unlink(hash uint64, ref uint32) {
	lock, tag, home := &x.shards[x.shardOf(hash)], tagOf(hash), x.home(hash)
	lock.Lock()
	for at := home; ; {
		b := &x.buckets.Items[at]
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			if slot := slots.first(); b.refs[slot].Load() == ref {
				if b.flipTag(slot, tag); at != home {
					x.countOverflow(hash, home, at, -1)
				}
				lock.Unlock()
				return
			}
		}
		if at = x.after(at, hash); at == home {
			lock.Unlock()
			panic("conntrack: a flow was inserted with a hash that is not its key's")
		}
	}
}

// countOverflow adds change to the buckets of a hash's way from home up to
// end. A count that has reached its limit stays there, which only costs time.
func (x *index) countOverflow(hash uint64, home, end uint32, change int64) {
	for at := home; at != end; at = x.after(at, hash) {
		if b := &x.buckets.Items[at]; b.overflow(hash) != overflowLimit {
			spin.Release64(&b.tags[1], b.tags[1].Load()+uint64(change<<overflowShift(hash)))
		}
	}
}

func overflowShift(hash uint64) uint64 { return 32 + hash>>8&28 }

func (b *bucket) overflow(hash uint64) uint8 {
	return uint8(b.tags[1].Load()>>overflowShift(hash)) & overflowLimit
}

// flipTag gives an empty slot this tag, or empties a slot that has it.
func (b *bucket) flipTag(slot int, tag uint8) {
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
