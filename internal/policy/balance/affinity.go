package balance

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Affinity remembers the backend of each client prefix, in fixed memory that
// holds no pointers. It outlives the pickers that use it.
type Affinity struct {
	*clientTable
	settings Persistence
}

// clientTable is the part of an Affinity that outlives a change of its TTL.
type clientTable struct {
	sets    []affinitySet
	changed []atomic.Uint64 // a bit for each set; see Changes
	secret  atomic.Uint64   // so that an attacker cannot target a client's set
	// firstSerial is random, so that a Hold from another table names no entry of this one.
	firstSerial uint32
}

// NewAffinity makes room for MaxEntries clients, rounded up to a multiple of
// ten, at 25.6 bytes each. A client can only be in one set of ten entries.
func NewAffinity(c Persistence) *Affinity {
	t := &clientTable{sets: make([]affinitySet, c.sets()), changed: make([]atomic.Uint64, (c.sets()+63)/64), firstSerial: rand.Uint32()}
	t.secret.Store(rand.Uint64())
	return &Affinity{t, c}
}

func (c Persistence) sets() int { return max(1, (c.MaxEntries+entriesPerSet-1)/entriesPerSet) }

// Size is how many bytes an Affinity takes.
func (c Persistence) Size() int { return c.sets() * int(unsafe.Sizeof(affinitySet{})) }

// Under returns an Affinity with these settings that shares a's table. It returns nil if they
// need another table, or a is nil.
func (a *Affinity) Under(c Persistence) *Affinity {
	if a == nil {
		return nil
	}
	was := a.settings
	was.TTL = c.TTL
	switch c {
	case a.settings:
		return a
	case was:
		return &Affinity{a.clientTable, c}
	}
	return nil
}

var bootTime = func() time.Time {
	var since unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &since) // that clock always exists
	return time.Now().Add(-time.Duration(since.Nano()))
}()

// Now reads the clock of persistence, which both tiers and a successor share: the time since boot.
func Now() time.Duration { return max(time.Since(bootTime), 0) }

// keyOf returns the hash that stands for a client's prefix. A successor must compute the same.
func (a *Affinity) keyOf(source netip.Addr) uint64 {
	source = source.Unmap()
	length := a.settings.IPv6Prefix
	if source.Is4() {
		length = a.settings.IPv4Prefix
	}
	prefix, _ := source.Prefix(length) // the configuration keeps the lengths in range
	octets, secret := prefix.Addr().As16(), a.secret.Load()
	return remix(remix(binary.BigEndian.Uint64(octets[:])^secret) ^ remix(binary.BigEndian.Uint64(octets[8:])+secret) + secret)
}

func (t *clientTable) indexOf(client uint64) uint64 { return scale(client, uint64(len(t.sets))) }

// lock returns a client's set, locked, for a change.
func (t *clientTable) lock(client uint64) *affinitySet {
	i := t.indexOf(client)
	set := &t.sets[i]
	set.lock()
	if word, bit := &t.changed[i/64], uint64(1)<<(i%64); word.Load()&bit == 0 {
		word.Or(bit)
	}
	return set
}

// live reports whether an entry still counts.
func (a *Affinity) live(e entry, now time.Duration) bool {
	return e.epoch != noEpoch && (e.flows > 0 || now-e.usedAt < a.settings.TTL)
}

// rank is an entry's claim to its place in a full set.
type rank uint8

const (
	rankFree rank = iota
	rankUnproven
	rankUnprovenOpen
	rankProven
	rankProvenOpen // never gives way
)

func (a *Affinity) rankOf(e entry, now time.Duration) rank {
	if !a.live(e, now) {
		return rankFree
	}
	r := rankUnproven
	if e.proven {
		r = rankProven
	}
	if e.flows > 0 {
		r++
	}
	return r
}

// addLocked makes an entry in the place of the lowest rank, and of those the one that has been
// silent longest. A client that may be forged never displaces one that is proven. It returns the
// entry's index, or none.
func (a *Affinity) addLocked(set *affinitySet, e entry, now time.Duration) int {
	victim, lowest, silentSince := none, rankProven, time.Duration(0)
	if e.proven {
		lowest = rankProvenOpen
	}
	for i := 0; i < entriesPerSet && lowest != rankFree; i++ {
		other := set.load(i)
		if r := a.rankOf(other, now); r < lowest || r == lowest && victim != none && other.usedAt < silentSince {
			victim, lowest, silentSince = i, r, other.usedAt
		}
	}
	if victim != none {
		for e.serial = 0; e.serial == 0; { // which stands for no Hold
			e.serial = Hold(a.firstSerial + set.made.Add(1))
		}
		set.store(victim, e)
	}
	return victim
}

// findLocked returns the index of a client's live entry for a backend, or none.
func (a *Affinity) findLocked(set *affinitySet, client uint64, backend epoch, now time.Duration) int {
	for i := range set.entriesOf(client) {
		if e := set.load(i); e.epoch == backend && a.live(e, now) {
			return i
		}
	}
	return none
}
