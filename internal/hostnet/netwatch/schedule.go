package netwatch

import (
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/concurrent"
)

// firstRetry is the delay before an unresolved next hop is tried again. It doubles
// with each attempt, until it reaches the interval of the sweeps.
const firstRetry = time.Second

type hopSet map[fib.NextHop]bool

// schedule decides which next hop to refresh when. Once per interval, a sweep queues
// the backends' next hops, those that carried traffic, and those that are unresolved.
// New and lost next hops go ahead of them. It does no I/O.
type schedule struct {
	wake chan struct{} // receives when there may be work earlier than due said

	backends    []netip.Addr
	wanted      []fib.NextHop // gateways and backends' next hops, which are resolved even without traffic
	alwaysProbe hopSet        // has a key for each of wanted; true if it is also probed without traffic

	used   hopSet // carried traffic since the last sweep
	probed hopSet // carried traffic in the interval before the last sweep

	interval   time.Duration
	lastSweep  time.Time
	nextRetry  time.Time // zero if retrying is left to the sweeps
	retryDelay time.Duration

	urgent, routine queue
}

func newSchedule(interval time.Duration, now time.Time) *schedule {
	return &schedule{wake: make(chan struct{}, 1), used: hopSet{}, interval: interval, lastSweep: now, urgent: queue{queued: hopSet{}}, routine: queue{queued: hopSet{}}}
}

// setInterval keeps the time of the last sweep, so that frequent reloads cannot
// postpone the next.
func (s *schedule) setInterval(interval time.Duration) {
	s.interval = interval
	concurrent.Notify(s.wake)
}

// setBackends sorts the backends, so that each keeps its position from one long sweep
// to the next.
func (s *schedule) setBackends(backends []netip.Addr) {
	s.backends = slices.SortedFunc(slices.Values(backends), netip.Addr.Compare)
}

// setWanted replaces the wanted next hops, and has the new ones refreshed at once.
func (s *schedule) setWanted(gateways, backendHops []fib.NextHop, now time.Time) {
	previous := s.alwaysProbe
	s.wanted, s.alwaysProbe = nil, make(hopSet, len(backendHops))
	for i, hop := range slices.Concat(gateways, backendHops) {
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

// tracks reports whether a neighbour is wanted or has recently carried traffic.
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
	concurrent.Notify(s.wake)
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
