package acl

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"net/netip"
	"sync/atomic"
	"time"
)

var started = time.Now()

// Now is a monotonic time, for callers that keep none of their own.
func Now() time.Duration { return time.Since(started) }

// Rate is a token bucket's size and speed. The zero Rate is no limit.
type Rate struct {
	Every time.Duration // between two tokens
	Burst int
}

// bucket is the time at which it will be full again, above a bit that is set
// if it has refused since it last was. Its zero value is full.
type bucket struct{ word atomic.Int64 }

const hasRefused = 1

func fullAt(word int64) time.Duration { return time.Duration(word >> 1) }

// hasToken reports whether a bucket has a token beyond those to be spared.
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
		if next == word || b.word.CompareAndSwap(word, next) {
			return ok
		}
	}
}

// draw takes as many tokens as there are, up to wanted, to be spent until some
// time. They count as spent only then: otherwise the bucket could fill up
// meanwhile, and they would come on top of its burst.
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

// entriesPerSet is how many places a source has: a cache line of names and one of buckets.
const entriesPerSet = 8

// sourceTable is a bucket for each source, in fixed memory.
//
// A source that is not in the table has a full bucket, so no flood of others
// can have it refused. It takes the place of the fullest bucket of its set,
// which is a forged source's long before it is a heavy sender's, and never one
// that has refused and is yet to fill up.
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

// sourceKey is an IPv6 client's /64. IPv4 goes where IPv6 has only multicast.
func sourceKey(client netip.Addr) uint64 {
	octets := client.As16()
	if client.Is4() {
		return 0xff<<56 | uint64(binary.BigEndian.Uint32(octets[12:]))
	}
	return binary.BigEndian.Uint64(octets[:])
}

func (s *sourceTable) setOf(name uint64) *sourceSet {
	index, _ := bits.Mul64(maphash.Comparable(s.seed, name), uint64(len(s.sets)))
	return &s.sets[index]
}

func (s *sourceTable) take(client netip.Addr, r Rate, now time.Duration) bool {
	name := sourceKey(client)
	set := s.setOf(name)
	for i := range entriesPerSet {
		if set.keys[i].Load() == name {
			return set.buckets[i].take(r, now)
		}
	}
	// Callers that race for a place may lose a token between them.
	if i, word := set.fullest(now); i >= 0 && set.buckets[i].word.CompareAndSwap(word, int64(now+r.Every)<<1) {
		set.keys[i].Store(name)
	}
	return true
}

// fullest returns -1 if every bucket is holding a sender back.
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
