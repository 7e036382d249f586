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
	// sweepTick is how often that work is measured out.
	sweepTick = 2 * time.Millisecond
	// beyondAllDeadlines is further off than any flow's deadline.
	beyondAllDeadlines = 45 * 24 * time.Hour
)

// sweep is the progress of a pipeline's housekeeping.
type sweep struct {
	measuredAt  time.Duration
	due         time.Duration // records to pass over, each worth a second
	fragmentsAt time.Duration
}

// Expire does a small step of housekeeping: it removes the flows that timed
// out, resets those that were ended and gives up on incomplete datagrams. It
// reports whether more is due at once.
func (p *Pipeline) Expire() (more bool) {
	s := &p.sweep
	if elapsed := p.now - s.measuredAt; elapsed >= sweepTick {
		perSecond := time.Duration(min(p.lane.Extent(), sweepRate))
		s.measuredAt, s.due = p.now, min(s.due+min(elapsed, time.Second)*perSecond, perSecond*time.Second)
		p.occupancy.flush(&p.counters.delta)
		p.ports.Expire(p.now)
		if p.now-s.fragmentsAt >= reassembly.Timeout/8 {
			s.fragmentsAt = p.now
			p.counters.drops[dropFragmentIncomplete] += uint64(p.fragments.Expire(p.now))
		}
	}
	if p.recheckACL() {
		return true
	}
	if s.due < time.Second {
		return false
	}
	records, horizon := int(min(s.due/time.Second, sweepStep)), p.snap.HalfOpenTimeout
	if p.snap.Ending {
		horizon = beyondAllDeadlines
	}
	if !p.resetLimit.has(2*records, p.now) {
		return false // each flow may need two resets
	}
	s.due -= time.Duration(records) * time.Second
	p.lane.Sweep(records, p.now+horizon, p.inspectAndUnlock)
	return s.due >= time.Second
}

func (p *Pipeline) inspectAndUnlock(flow conntrack.Flow) {
	if flow.State() == conntrack.SynSent {
		p.countUnansweredSYN(&flow)
	}
	if p.hasExpired(&flow) || p.hasEnded(&flow) && !p.awaitsOwner(&flow) {
		p.terminateAndUnlock(&flow)
		return
	}
	if isConnecting(&flow) && flow.IdleFor(synRetryAfter, p.now, &p.snap.Listeners[flow.Service()].Timeouts) {
		p.sendBackendSYNAndUnlock(&flow) // a client that waits for a greeting sends nothing to prompt this
		return
	}
	flow.Unlock()
}
