package balance

import (
	"hash/maphash"
	"math"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"
)

const (
	// entriesPerSet is how many entries fit a set of four cache lines.
	entriesPerSet = 10
	// spinsBeforeYield is long enough for a running goroutine to release a set's lock.
	// If it takes longer, the holder was preempted and needs the processor back.
	spinsBeforeYield = 1 << 12
)

// Affinity remembers the backend of each client prefix, in fixed memory that
// holds no pointers. It outlives the pickers that use it.
type Affinity struct {
	sets       []affinitySet
	seed       maphash.Seed // random, so that an attacker cannot target a client's set
	ttl        time.Duration
	ipv4Prefix int
	ipv6Prefix int
}

// NewAffinity makes room for MaxEntries clients, rounded up to a multiple of
// ten, at 25.6 bytes each. A client can only be in one set of ten entries, and
// a full set loses the one that has been silent longest.
func NewAffinity(c Persistence) *Affinity {
	return &Affinity{
		sets:       make([]affinitySet, c.sets()),
		seed:       maphash.MakeSeed(),
		ttl:        c.TTL,
		ipv4Prefix: min(max(c.IPv4Prefix, 0), 32),
		ipv6Prefix: min(max(c.IPv6Prefix, 0), 128),
	}
}

func (c Persistence) sets() int { return max(1, (c.MaxEntries+entriesPerSet-1)/entriesPerSet) }

// Size is how many bytes an Affinity takes.
func (c Persistence) Size() int { return c.sets() * int(unsafe.Sizeof(affinitySet{})) }

// locate returns a client's set, and the 64-bit hash that stands for its prefix.
func (a *Affinity) locate(source netip.Addr) (set *affinitySet, client uint64) {
	source = source.Unmap()
	length := a.ipv6Prefix
	if source.Is4() {
		length = a.ipv4Prefix
	}
	prefix, _ := source.Prefix(length) // NewAffinity keeps the lengths in range
	octets := prefix.Addr().As16()
	client = maphash.Bytes(a.seed, octets[:])
	return &a.sets[scale(client, uint64(len(a.sets)))], client
}

func (a *Affinity) expiry(now time.Duration) time.Duration {
	return now + min(a.ttl, math.MaxInt64-now)
}

// peek looks up a client without locking its set, so that the control plane can call
// it and never holds up a worker.
func (a *Affinity) peek(source netip.Addr, now time.Duration) memberEpoch {
	set, client := a.locate(source)
	for {
		version := set.awaitUnlocked()
		t := set.find(client, now)
		if set.version.Load() == version {
			return t
		}
	}
}

// affinitySet is a few entries under a sequence lock that only Pick takes.
type affinitySet struct {
	version  atomic.Uint64 // guards the entries; odd while locked
	clients  [entriesPerSet]atomic.Uint64
	epochs   [entriesPerSet]atomic.Uint64
	expiries [entriesPerSet]atomic.Int64
	_        [8]byte
}

func (s *affinitySet) awaitUnlocked() uint64 {
	for spins := 1; ; spins++ {
		if version := s.version.Load(); version%2 == 0 {
			return version
		}
		if spins%spinsBeforeYield == 0 {
			runtime.Gosched()
		}
	}
}

func (s *affinitySet) lock() {
	for {
		version := s.awaitUnlocked()
		if s.version.CompareAndSwap(version, version+1) {
			return
		}
	}
}

func (s *affinitySet) unlock() {
	s.version.Add(1)
}

func (s *affinitySet) indexOf(client uint64) int {
	for i := range s.clients {
		if s.clients[i].Load() == client {
			return i
		}
	}
	return none
}

// find returns the epoch in a client's entry, or noEpoch if that is missing or expired.
func (s *affinitySet) find(client uint64, now time.Duration) memberEpoch {
	i := s.indexOf(client)
	if i == none || s.expiries[i].Load() <= int64(now) {
		return noEpoch
	}
	return memberEpoch(s.epochs[i].Load())
}

// storeLocked makes or refreshes a client's entry.
func (s *affinitySet) storeLocked(client uint64, t memberEpoch, expiry time.Duration) {
	i := s.indexOf(client)
	if i == none {
		i = s.oldest()
		s.clients[i].Store(client)
	} else {
		// Workers read the clock once a batch, so one may lag another.
		expiry = max(expiry, time.Duration(s.expiries[i].Load()))
	}
	s.epochs[i].Store(uint64(t))
	s.expiries[i].Store(int64(expiry))
}

// oldest returns the entry that expires first. An unused one has expired at 0.
func (s *affinitySet) oldest() int {
	oldest := 0
	for i := 1; i < entriesPerSet; i++ {
		if s.expiries[i].Load() < s.expiries[oldest].Load() {
			oldest = i
		}
	}
	return oldest
}
