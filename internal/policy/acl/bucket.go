package acl

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"
)

var started = time.Now()

// Now is a monotonic time, for callers that keep none of their own.
func Now() time.Duration { return time.Since(started) }

// Rate is a token bucket's size and speed. The zero Rate is no limit.
type Rate struct {
	Every time.Duration // between two tokens
	Burst int
}

// bucket is a token bucket in one atomic word. Bit 0 is hasRefused, which is set if it
// has refused a token since it was last full. The other bits are the time at which it
// will be full again. Its zero value is full.
type bucket struct{ word atomic.Int64 }

const hasRefused = 1

func fullAt(word int64) time.Duration { return time.Duration(word >> 1) }

// hasToken reports whether a bucket has more tokens than those reserved.
func (r Rate) hasToken(word int64, reserved int, now time.Duration) bool {
	return fullAt(word)-now <= time.Duration(r.Burst-reserved-1)*r.Every
}

func (b *bucket) take(r Rate, now time.Duration) bool {
	for {
		word := b.word.Load()
		next, ok := word|hasRefused, r.hasToken(word, 0, now)
		if fullAt(word) <= now {
			next = int64(now+r.Every) << 1
		} else if ok {
			next = word + int64(r.Every)<<1
		}
		if next == word {
			return ok
		}
		if b.word.CompareAndSwap(word, next) {
			return ok
		}
	}
}

// draw leases up to wanted tokens, which must be used by until. They count as spent at
// that time and not now. Otherwise the bucket could refill meanwhile, and the leased
// tokens would come on top of a whole burst.
func (b *bucket) draw(r Rate, wanted int, now, until time.Duration) int {
	for {
		word := b.word.Load()
		from := max(fullAt(word), until)
		got := min(time.Duration(wanted), (now+time.Duration(r.Burst)*r.Every-from)/r.Every)
		if got <= 0 {
			return 0
		}
		if b.word.CompareAndSwap(word, int64(from+got*r.Every)<<1) {
			return int(got)
		}
	}
}

// entriesPerSet makes a set one cache line of keys and one of buckets.
const entriesPerSet = 8

// SourceSize is the bytes that a limit per source takes for each of its MaxSources.
const SourceSize = int(unsafe.Sizeof(sourceSet{})) / entriesPerSet

// sourceTable has a bucket for each source, in a set-associative table of fixed size.
//
// A source that is not in the table counts as having a full bucket, so a flood of
// other sources cannot get it refused. It replaces the fullest bucket of its set,
// which evicts spoofed sources long before a heavy sender. A bucket that has refused a
// token is never replaced until it is full again.
type sourceTable struct {
	seed maphash.Seed
	sets []sourceSet
}

type sourceSet struct {
	keys    [entriesPerSet]atomic.Uint64
	buckets [entriesPerSet]bucket
}

func newSourceTable(capacity int) *sourceTable {
	return &sourceTable{maphash.MakeSeed(), make([]sourceSet, max((capacity+entriesPerSet-1)/entriesPerSet, 1))}
}

// sourceKey is an IPv6 client's /64, or an IPv4 address placed in IPv6's multicast
// range, where no client can be.
func sourceKey(client netip.Addr) uint64 {
	octets := client.As16()
	if client.Is4() {
		return 0xff<<56 | uint64(binary.BigEndian.Uint32(octets[12:]))
	}
	return binary.BigEndian.Uint64(octets[:])
}

func (s *sourceTable) setOf(key uint64) *sourceSet {
	index, _ := bits.Mul64(maphash.Comparable(s.seed, key), uint64(len(s.sets)))
	return &s.sets[index]
}

func (s *sourceTable) take(client netip.Addr, r Rate, now time.Duration) bool {
	return s.takeKey(sourceKey(client), r, now)
}

func (s *sourceTable) takeKey(key uint64, r Rate, now time.Duration) bool {
	set := s.setOf(key)
	for i := range entriesPerSet {
		if set.keys[i].Load() == key {
			return set.buckets[i].take(r, now)
		}
	}
	i, word := set.fullest(now)
	if i < 0 {
		return true
	}
	// If two callers race for the entry, the loser's token goes uncounted.
	if set.buckets[i].word.CompareAndSwap(word, int64(now+r.Every)<<1) {
		set.keys[i].Store(key)
	}
	return true
}

// fullest returns the entry to replace, or -1 if every bucket is limiting a sender.
func (s *sourceSet) fullest(now time.Duration) (best int, least int64) {
	best = -1
	for i := range entriesPerSet {
		word := s.buckets[i].word.Load()
		if (word&hasRefused == 0 || fullAt(word) <= now) && (best < 0 || word < least) {
			best, least = i, word
		}
	}
	return best, least
}
