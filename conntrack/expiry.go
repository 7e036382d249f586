package conntrack

import (
	"math/rand/v2"
	"time"
)

// Extent is how many records a whole sweep of the lane passes over.
func (l *Lane) Extent() int {
	if l.used.Load() == 0 {
		return 0
	}
	return int(l.fresh.Load() - l.first)
}

// Sweep passes over the lane's next few records, going round and round from
// call to call. It hands visit each flow that expires before the given time;
// visit must unlock or remove it. Every lane must be swept.
func (l *Lane) Sweep(records int, before time.Duration, visit func(Flow)) {
	limit, fresh := stamp(before), l.fresh.Load()
	for range min(records, int(fresh-l.first)) {
		if l.sweepAt >= fresh {
			l.sweepAt = l.first
		}
		ref := l.sweepAt
		l.sweepAt++
		if word := l.table.records.Items[ref].word.Load(); word&inUse == 0 || !due(word, limit) {
			continue
		}
		if flow := l.table.lock(ref); flow.word&inUse != 0 {
			visit(flow)
		} else {
			flow.Unlock()
		}
	}
}

const (
	victimRuns      = 64
	victimRunLength = 8
	sparingRuns     = 2 // in which a NAT handshake is passed over
	// A table full of established flows must not cost every packet a search.
	failedSearchesPerStamp = 4
)

// Victim looks, for a bounded time, for a flow that may make room for a new
// one: one that is expired, half-open, closed or a single datagram, and never
// an established one. It returns the flow locked, for the caller to remove.
func (l *Lane) Victim(now time.Duration) (Flow, bool) {
	if l.failedAt != stamp(now) {
		l.failedAt, l.failedSearch = stamp(now), 0
	}
	if l.failedSearch == failedSearchesPerStamp {
		return Flow{}, false
	}
	capacity := uint32(l.table.Cap())
	for run := range victimRuns {
		// Going on from the last victim spares the newest flows the longest.
		for range victimRunLength {
			if l.hand++; l.hand >= capacity {
				l.hand = 0
			}
			flow := l.table.lock(l.hand)
			if flow.word&inUse != 0 && (flow.givesWay(run >= sparingRuns) || flow.Expired(now)) {
				l.failedSearch = 0
				return flow, true
			}
			flow.Unlock()
		}
		l.hand = rand.Uint32N(capacity)
	}
	l.failedSearch++
	return Flow{}, false
}

// givesWay spares a NAT handshake unless there is little else: without its
// flow, the client's ACK would be answered with a reset.
func (f *Flow) givesWay(littleElse bool) bool {
	return !f.State().Lasting() && (littleElse || !f.State().Opening() || !f.Translated())
}
