package dataplane

import (
	"math/bits"
	"slices"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// precopySlack is added to the life of a flow that is copied while packets
	// may still prolong it.
	precopySlack = 10 * time.Second
	// precopyBudget bounds the flows that a round copies again just because they
	// have had packets. The rest keep sequence numbers that are a moment old,
	// which their next packets put right.
	precopyBudget = 50_000
	// While more than precopyRest flows have become or ceased to be lasting, they are
	// sent in another round rather than in the pause. Flows may change faster
	// than they can be sent, so the rounds are limited, and end within the slack.
	precopyRest      = 10_000
	precopyRounds    = 8
	precopyRoundTime = precopySlack / 2
)

// precopy is a flow table that is being copied to a successor while it still forwards.
type precopy struct {
	engine engineFlows
	visit  func([]flowrecord.Record) error
	// since is when the latest round began.
	since time.Duration
	// Both have a bit for each slot. due is what this round must send. taken is all
	// that the rounds took from occupancy.changes, to be put back if the upgrade fails.
	due, taken []uint64
}

func (e engineFlows) Precopy(visit, news func([]flowrecord.Record) error) (rest func() error, err error) {
	words := len(e.tables.occupancy.changes)
	c := &precopy{engine: e, visit: withSlack(news), due: make([]uint64, words), taken: make([]uint64, words)}
	c.beginRound()
	err = e.WalkAhead(withSlack(visit))
	deadline := e.Now() + precopyRoundTime
	for n := 0; err == nil && n < precopyRounds && e.Now() < deadline && c.waiting() > precopyRest; n++ {
		err = c.round()
	}
	if err != nil {
		c.restoreChanges()
		return nil, err
	}
	return func() error {
		defer c.restoreChanges()
		c.visit = news
		return c.round()
	}, nil
}

func withSlack(visit func([]flowrecord.Record) error) func([]flowrecord.Record) error {
	return func(records []flowrecord.Record) error {
		for i := range records {
			records[i].Remaining += precopySlack
		}
		return visit(records)
	}
}

func (c *precopy) waiting() (flows int) {
	for i := range c.due {
		flows += bits.OnesCount64(c.engine.tables.occupancy.changes[i].Load())
	}
	return flows
}

func (c *precopy) beginRound() {
	c.since = c.engine.Now()
	for i := range c.due {
		c.due[i] = c.engine.tables.occupancy.changes[i].Swap(0)
		c.taken[i] |= c.due[i]
	}
}

// round sends the flows that have changed since the previous round began.
func (c *precopy) round() error {
	since, budget := c.since, precopyBudget
	c.beginRound()
	return c.engine.walk(stepsAhead, func(p *Pipeline, slot uint32) bool {
		if c.due[slot/64]>>(slot%64)&1 != 0 {
			return true
		}
		return p.saver.needsResend(slot, since, &budget)
	}, c.visit)
}

func (c *precopy) restoreChanges() {
	for i, slots := range c.taken {
		c.engine.tables.occupancy.changes[i].Or(slots)
	}
}

// needsResend reports whether a flow has had packets since a round began that the
// successor should know of. Those that can do without use up the budget.
func (s *saver) needsResend(slot uint32, since time.Duration, budget *int) bool {
	const clockError = 20 * time.Millisecond
	flow, found := s.flows.At(slot)
	if !found {
		return false
	}
	s.offloader.takeUsage(&flow, cached)
	timeouts, state := &s.listener(&flow).Timeouts, flow.State()
	quiet := flow.IdleFor(s.now-since+clockError, s.now, timeouts)
	flow.Unlock()
	switch {
	case quiet:
		return false
	case state == conntrack.SynReceived || state == conntrack.HalfClosed || state.Lasting() && timeouts.Of(state) <= precopySlack:
		return true
	}
	*budget--
	return *budget >= 0
}

func (e engineFlows) Replace(records []flowrecord.Record, count *flowrecord.RestoreStats) error {
	return e.runOnWorker(func(p *Pipeline) {
		for some := range slices.Chunk(records, prefetch.Batch) {
			p.saver.prefetchFlowsOf(some)
			for i := range some {
				p.saver.replace(&some[i], count)
			}
		}
	})
}
