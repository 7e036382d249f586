package conntrack

import (
	"math/rand/v2"
	"time"
)

const (
	victimRuns      = 64
	victimRunLength = 8
	// Lanes go round the table together, each through a range at a time, so
	// that they seldom meet and none evicts what another has just added.
	victimRange  = 512
	victimsAhead = 4 // each has up to five cache lines to load
	// A table full of established flows must not cost every packet a search.
	failedSearchesPerTick = 4
)

// Victim looks, for a bounded time, for a flow that may make room for a new
// one: one that is expired, half-open, closed or a single datagram, and never
// an established one. It returns the flow locked, for the caller to remove.
// Removed through the lane's Table, its entry is kept for the lane's next Insert.
//
// With keepHandshakes, a translated flow in its handshake is the last resort:
// without it, its client's ACK is answered with a reset.
func (l *Lane) Victim(now time.Duration, keepHandshakes bool) (Flow, bool) {
	return l.VictimSparing(now, keepHandshakes, 0)
}

// VictimSparing is Victim, but also passes over an untranslated flow that has any of these bits in
// its Notes, until it is closed or expired.
func (l *Lane) VictimSparing(now time.Duration, keepHandshakes bool, notes uint8) (Flow, bool) {
	if l.failedAt != ticks(now) {
		l.failedAt, l.failedSearch = ticks(now), 0
	}
	if l.failedSearch == failedSearchesPerTick {
		return Flow{}, false
	}
	flow, found := l.findVictim(now, keepHandshakes, notes)
	if !found && keepHandshakes {
		flow, found = l.findVictim(now, false, notes)
	}
	l.failedSearch++
	if found {
		l.failedSearch, l.victim = 0, flow.ref
	}
	return flow, found
}

func (l *Lane) findVictim(now time.Duration, keepHandshakes bool, notes uint8) (Flow, bool) {
	capacity := uint32(l.table.Cap())
	for range victimRuns {
		// Going on from the last victim spares the newest flows the longest.
		for range victimRunLength {
			l.clockHand++
			if l.clockHand >= capacity || l.clockHand%victimRange == 0 {
				l.clockHand = l.table.nextVictimRange()
			}
			flow := l.table.lock(l.clockHand)
			protected := flow.State().Lasting() || keepHandshakes && flow.State().Opening() && flow.Translated() ||
				*flow.Notes()&notes != 0 && !flow.Translated() && flow.State() != Closed
			if flow.lockWord&inUse != 0 && (!protected || flow.Expired(now)) {
				return flow, true
			}
			flow.Unlock()
		}
		l.clockHand = rand.Uint32N(capacity)
	}
	return Flow{}, false
}

func (t *Table) nextVictimRange() (first uint32) {
	stretches := uint64(t.Cap()+victimRange-1) / victimRange
	return uint32(t.shared.ranges.Add(1) % stretches * victimRange)
}

// PrefetchVictims starts loading what Remove would change for the flows that Victim
// will look at next. It passes each to also, which must leave it locked. It works on
// several at a time, so most calls do nothing.
func (l *Lane) PrefetchVictims(also func(Flow)) {
	if l.clockHand%victimsAhead == 0 {
		l.table.prefetchRemovals(l.clockHand+1, also)
	}
}

func (t *Table) prefetchRemovals(first uint32, also func(Flow)) {
	var lookups [2 * victimsAhead]Lookup
	n := 0
	for ref := first; ref < min(first+victimsAhead, uint32(t.Cap())); ref++ {
		r := &t.entries.Items[ref]
		if word, ok := r.tryLock(); ok {
			flow := t.lockedFlow(r, ref, word)
			lookups[n].Hash, lookups[n].Changing, n = flow.hash(FromClient), true, n+1
			if flow.Translated() {
				lookups[n].Hash, lookups[n].From, lookups[n].Changing, n = flow.hash(FromBackend), FromBackend, true, n+1
			}
			also(flow)
			flow.Unlock()
		}
	}
	t.PrefetchIndex(lookups[:n])
}
