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
	maxShards      = 256
	// A shard this large overflows only 13 standard deviations above its mean load.
	minShardBuckets = 128
)

// index maps a key's hash to records, by open addressing over buckets. An
// entry never moves, which is what lets readers go without a lock.
type index struct {
	buckets      offheap.Array[bucket]
	shards       []shard
	shardBuckets uint32
}

type shard struct {
	spin.Mutex
	_ [cacheLine - 4]byte
}

// bucket is one cache line.
type bucket struct {
	// The first twelve bytes are each slot's tag, 0 when it is empty. The last
	// four count the entries that found this bucket full and went further.
	tags [2]atomic.Uint64
	refs [slotsPerBucket]atomic.Uint32
}

const oneOverflow = 1 << 32

func newIndex(capacity int) (index, error) {
	buckets := capacity*2/17 + 1 // 8.5 flows a bucket keeps the index under 8 bytes a flow
	shards := 1
	for shards < maxShards && buckets/(shards*2) >= minShardBuckets {
		shards *= 2
	}
	x := index{shards: make([]shard, shards), shardBuckets: uint32((buckets + shards - 1) / shards)}
	var err error
	x.buckets, err = offheap.NewChecked[bucket](shards * int(x.shardBuckets))
	return x, err
}

func (x *index) size() int { return x.buckets.Size() + len(x.shards)*cacheLine }

// position is a step on a hash's way through its shard.
type position struct {
	base, offset, steps uint32
}

// The tag, the shard and the bucket each take their own bits of the hash.
func tagOf(hash uint64) uint8 { return max(uint8(hash), 1) }

func (x *index) shardOf(hash uint64) uint32 { return uint32(hash>>8) & uint32(len(x.shards)-1) }

func (x *index) start(hash uint64) position {
	return position{base: x.shardOf(hash) * x.shardBuckets, offset: uint32(hash >> 32 * uint64(x.shardBuckets) >> 32)}
}

func (x *index) bucket(at position) *bucket { return &x.buckets.Items[at.base+at.offset] }

// advance moves to the next bucket, or reports that all have been visited.
func (x *index) advance(at *position) bool {
	if at.offset++; at.offset == x.shardBuckets {
		at.offset = 0
	}
	at.steps++
	return at.steps < x.shardBuckets
}

// link adds ref under hash, unless an entry there is the same key. A linked
// record's key does not change, so sameKey may read it under the shard's lock.
func (x *index) link(hash uint64, ref uint32, sameKey func(ref uint32) bool) Outcome {
	lock, tag := &x.shards[x.shardOf(hash)], tagOf(hash)
	lock.Lock()
	defer lock.Unlock()
	for at := x.start(hash); ; {
		b := x.bucket(at)
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			if sameKey(b.refs[slots.first()].Load()) {
				return Exists
			}
		}
		if b.overflow() == 0 || !x.advance(&at) {
			break
		}
	}
	at := x.start(hash)
	for x.bucket(at).match(0) == 0 {
		if !x.advance(&at) {
			return Full
		}
	}
	x.countOverflow(hash, at.steps, oneOverflow)
	b := x.bucket(at)
	slot := b.match(0).first()
	spin.Release(&b.refs[slot], ref)
	b.flipTag(slot, tag)
	return Inserted
}

func (x *index) unlink(hash uint64, ref uint32) {
	lock, tag := &x.shards[x.shardOf(hash)], tagOf(hash)
	lock.Lock()
	defer lock.Unlock()
	for at, more := x.start(hash), true; more; more = x.advance(&at) {
		b := x.bucket(at)
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			if b.refs[slots.first()].Load() == ref {
				b.flipTag(slots.first(), tag)
				x.countOverflow(hash, at.steps, ^uint64(oneOverflow-1))
				return
			}
		}
	}
}

// countOverflow adds change to the first few buckets on the hash's way.
func (x *index) countOverflow(hash uint64, buckets uint32, change uint64) {
	for at := x.start(hash); at.steps < buckets; x.advance(&at) {
		word := &x.bucket(at).tags[1]
		spin.Release64(word, word.Load()+change)
	}
}

func (b *bucket) overflow() uint64 { return b.tags[1].Load() >> 32 }

// flipTag gives an empty slot this tag, or empties a slot that has it.
func (b *bucket) flipTag(slot int, tag uint8) {
	word := &b.tags[slot/8]
	spin.Release64(word, word.Load()^uint64(tag)<<(slot%8*8))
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
