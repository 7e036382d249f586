package netwatch

import (
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/hostnet/fib"
)

// firstRetry doubles with each attempt, until the sweeps are as frequent.
const firstRetry = time.Second

type hopSet map[fib.NextHop]bool

// schedule decides which next hop to refresh when. It does no I/O.
type schedule struct {
	wake signal // there may be work before due

	backends    []netip.Addr
	wanted      []fib.NextHop // gateways and kept next hops: resolved even without traffic
	alwaysProbe hopSet        // has all of wanted; true if also probed without traffic

	used   hopSet // carried traffic since the last sweep
	probed hopSet // carried traffic before it

	interval   time.Duration
	lastSweep  time.Time
	nextRetry  time.Time // zero if the sweeps see to it
	retryDelay time.Duration

	urgent, routine queue
}

func newSchedule(interval time.Duration, now time.Time) *schedule {
	return &schedule{wake: newSignal(), used: hopSet{}, interval: interval, lastSweep: now}
}

// setInterval counts from the last sweep, so reloads cannot put off the next.
func (s *schedule) setInterval(interval time.Duration) {
	s.interval = interval
	s.wake.send()
}

// setBackends sorts them, so that each keeps its place in a long sweep.
func (s *schedule) setBackends(backends []netip.Addr) {
	s.backends = slices.SortedFunc(slices.Values(backends), netip.Addr.Compare)
}

// setWanted replaces the wanted next hops, and has the new ones refreshed at once.
func (s *schedule) setWanted(gateways, kept []fib.NextHop, now time.Time) {
	previous := s.alwaysProbe
	s.wanted, s.alwaysProbe = nil, make(hopSet, len(kept))
	for i, hop := range slices.Concat(gateways, kept) {
		if _, listed := s.alwaysProbe[hop]; !listed {
			s.wanted = append(s.wanted, hop)
		}
		s.alwaysProbe[hop] = i >= len(gateways)
		if _, known := previous[hop]; !known {
			s.resolve(hop, now)
		}
	}
}

func (s *schedule) markUsed(hops []fib.NextHop) {
	for _, hop := range hops {
		s.used[hop] = true
	}
}

// tracks reports whether it is our business when this neighbour is lost.
func (s *schedule) tracks(hop fib.NextHop) bool {
	_, wanted := s.alwaysProbe[hop]
	return wanted || s.used[hop] || s.probed[hop]
}

// resolve puts a next hop ahead of the routine probes, and starts the retries.
func (s *schedule) resolve(hop fib.NextHop, now time.Time) {
	s.urgent.push(hop)
	s.retryDelay = firstRetry
	if first := now.Add(firstRetry); s.nextRetry.IsZero() || first.Before(s.nextRetry) {
		s.nextRetry = first
	}
	s.wake.send()
}

// advance queues what has become due.
func (s *schedule) advance(now time.Time, takeUsed, unresolved func() []fib.NextHop) {
	if !now.Before(s.lastSweep.Add(s.interval)) {
		s.markUsed(takeUsed())
		s.lastSweep, s.probed, s.used = now, s.used, hopSet{}
		for hop := range s.probed {
			if !s.alwaysProbe[hop] {
				s.routine.push(hop)
			}
		}
		for _, hop := range s.wanted {
			if s.alwaysProbe[hop] {
				s.routine.push(hop)
			}
		}
		s.routine.push(unresolved()...)
	}
	if !s.nextRetry.IsZero() && !now.Before(s.nextRetry) {
		missing := unresolved()
		s.routine.push(missing...)
		s.retryDelay *= 2
		s.nextRetry = now.Add(s.retryDelay)
		if len(missing) == 0 || s.retryDelay >= s.interval {
			s.nextRetry = time.Time{}
		}
	}
}

// due is when advance next has something to do.
func (s *schedule) due() time.Time {
	sweep := s.lastSweep.Add(s.interval)
	if !s.nextRetry.IsZero() && s.nextRetry.Before(sweep) {
		return s.nextRetry
	}
	return sweep
}

// take returns up to n next hops to refresh now.
func (s *schedule) take(n int) []fib.NextHop {
	var batch []fib.NextHop
	for _, q := range []*queue{&s.urgent, &s.routine} {
		for len(batch) < n && len(q.hops) > 0 {
			if hop := q.pop(); s.tracks(hop) {
				batch = append(batch, hop)
			}
		}
	}
	return batch
}

// queue is first in, first out, and holds a next hop only once.
type queue struct {
	hops   []fib.NextHop
	queued hopSet
}

func (q *queue) push(hops ...fib.NextHop) {
	if q.queued == nil {
		q.queued = hopSet{}
	}
	for _, hop := range hops {
		if !q.queued[hop] {
			q.queued[hop] = true
			q.hops = append(q.hops, hop)
		}
	}
}

func (q *queue) pop() fib.NextHop {
	hop := q.hops[0]
	q.hops = q.hops[1:]
	delete(q.queued, hop)
	return hop
}
