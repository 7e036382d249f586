package conntrack

import (
	"math/rand/v2"
	"time"
)

const (
	victimRuns      = 64
	victimRunLength = 8
	// Lanes go round the table together, each through a stretch at a time, so
	// that they seldom meet and none evicts what another has just added.
	victimStretch = 512
	victimsAhead  = 4 // each has up to five cache lines to load
	// A table full of established flows must not cost every packet a search.
	failedSearchesPerStamp = 4
)

// Victim looks, for a bounded time, for a flow that may make room for a new
// one: one that is expired, half-open, closed or a single datagram, and never
// an established one. It returns the flow locked, for the caller to remove.
// Removed through the lane's Table, its record is kept for the lane's next Insert.
//
// With spareHandshakes, a translated flow in its handshake is the last resort:
// without it, its client's ACK is answered with a reset.
func (l *Lane) Victim(now time.Duration, spareHandshakes bool) (Flow, bool) {
	if l.failedAt != stamp(now) {
		l.failedAt, l.failedSearch = stamp(now), 0
	}
	if l.failedSearch == failedSearchesPerStamp {
		return Flow{}, false
	}
	flow, found := l.search(now, spareHandshakes)
	if !found && spareHandshakes {
		flow, found = l.search(now, false)
	}
	if l.failedSearch++; found {
		l.failedSearch, l.victim = 0, flow.ref
	}
	return flow, found
}

func (l *Lane) search(now time.Duration, spareHandshakes bool) (Flow, bool) {
	capacity := uint32(l.table.Cap())
	for range victimRuns {
		// Going on from the last victim spares the newest flows the longest.
		for range victimRunLength {
			if l.hand++; l.hand >= capacity || l.hand%victimStretch == 0 {
				l.hand = l.table.nextStretch()
			}
			flow := l.table.lock(l.hand)
			spared := flow.State().Lasting() || spareHandshakes && flow.State().Opening() && flow.Translated()
			if flow.word&inUse != 0 && (!spared || flow.Expired(now)) {
				return flow, true
			}
			flow.Unlock()
		}
		l.hand = rand.Uint32N(capacity)
	}
	return Flow{}, false
}

func (t *Table) nextStretch() (first uint32) {
	stretches := uint64(t.Cap()+victimStretch-1) / victimStretch
	return uint32(t.commons.stretches.Add(1) % stretches * victimStretch)
}

// PrefetchVictims starts loading what Remove would change for the flows that
// Victim will look at next, and shows each to also, which must leave it locked.
// It does so for several at a time, and so nothing on most calls.
func (l *Lane) PrefetchVictims(also func(Flow)) {
	if l.hand%victimsAhead == 0 {
		l.table.prefetchRemovals(l.hand+1, also)
	}
}

func (t *Table) prefetchRemovals(first uint32, also func(Flow)) {
	var space [2 * victimsAhead]Lookup
	lookups := space[:0]
	for ref := first; ref < min(first+victimsAhead, uint32(t.Cap())); ref++ {
		r := &t.records.Items[ref]
		if word, ok := r.tryLock(); ok {
			flow := t.locked(r, ref, word)
			if lookups = append(lookups, Lookup{Hash: flow.hash(FromClient), Changing: true}); flow.Translated() {
				lookups = append(lookups, Lookup{Hash: flow.hash(FromBackend), From: FromBackend, Changing: true})
			}
			also(flow)
			flow.Unlock()
		}
	}
	t.PrefetchIndex(lookups)
}
