package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/reassembly"
)

const (
	// A worker passes over its flows once a second, but over no more than
	// sweepRate of them, and no more than sweepStep between two batches.
	sweepRate = 1_000_000
	sweepStep = 512
	// sweepTick is how often the amount that is due is worked out.
	sweepTick = 2 * time.Millisecond
	// beyondAllDeadlines is further off than any flow's deadline.
	beyondAllDeadlines = 45 * 24 * time.Hour
)

// sweeper does a worker's housekeeping between batches. It passes over the worker's
// lane of the table, and removes the flows that have expired or were ended.
type sweeper struct {
	*tracker
	synProxy  *synProxy
	fragments *reassembly.Table

	measuredAt  time.Duration
	due         time.Duration // the entries yet to be swept, times a second, to keep the fractions
	fragmentsAt time.Duration
	aclPass     aclPass
	holdPass    holdPass
}

// Expire does a small step of housekeeping: it removes the flows that timed out,
// resets those that were ended and drops incomplete datagrams. It reports whether more
// is due at once.
func (p *Pipeline) Expire() (more bool) { return p.sweeper.step() }

func (s *sweeper) step() (more bool) {
	if elapsed := s.now - s.measuredAt; elapsed >= sweepTick {
		perSecond := time.Duration(min(s.lane.Extent(), sweepRate))
		s.measuredAt, s.due = s.now, min(s.due+min(elapsed, time.Second)*perSecond, perSecond*time.Second)
		s.occupancy.flush(&s.counters.delta)
		s.ports.Expire(s.now)
		if s.now-s.fragmentsAt >= reassembly.Timeout/8 {
			s.fragmentsAt = s.now
			s.counters.drops[dropFragmentIncomplete] += uint64(s.fragments.Expire(s.now))
		}
	}
	if busy := s.recheckACL(); busy {
		return true
	}
	if busy := s.renewHolds(); busy {
		return true
	}
	if s.due < time.Second {
		return false
	}
	entries, horizon := int(min(s.due/time.Second, sweepStep)), s.snap.HalfOpenTimeout
	if s.snap.Ending {
		horizon = beyondAllDeadlines
	}
	if !s.resetLimit.has(2*entries, s.now) {
		return false // each flow may need two resets
	}
	s.due -= time.Duration(entries) * time.Second
	s.lane.Sweep(entries, s.now+horizon, s.inspectAndUnlock)
	return s.due >= time.Second
}

func (s *sweeper) inspectAndUnlock(flow conntrack.Flow) {
	if flow.State() == conntrack.SynSent {
		s.countUnansweredSYN(&flow)
	}
	if s.offloader.hasExpired(&flow) || s.hasEnded(&flow) && !s.awaitsOwner(&flow) {
		s.terminateAndUnlock(&flow)
		return
	}
	if isConnecting(&flow) && s.isIdle(&flow, synRetryAfter) {
		s.synProxy.sendBackendSYNAndUnlock(&flow) // a client that waits for a greeting sends no window probe
		return
	}
	flow.Unlock()
}
