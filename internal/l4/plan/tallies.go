package plan

import (
	"iter"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/workerio"
)

// Tally is the traffic of one configured listener, since it was made or last changed its service.
type Tally struct {
	Service *config.Service
	Listen  config.Listen
	workerio.Traffic
	TurnedAwayFor string // a reason for drops
}

// Tallies yields the listeners that have had traffic.
func (p *Planner) Tallies() iter.Seq[Tally] {
	return func(yield func(Tally) bool) {
		for l := range p.listeners.all {
			total, _ := p.counts.Listener(l.id)
			t := Tally{Service: l.service, Listen: l.Listen, Traffic: total.Minus(l.baseline)}
			if t.Attempts[workerio.TurnedAway] > 0 {
				t.TurnedAwayFor = p.counts.TurnedAwayFor(l.id)
			}
			if !l.retired && total != l.baseline && !yield(t) {
				return
			}
		}
	}
}

// BackendTallies yields the traffic of the serving members of some pools.
func (p *Planner) BackendTallies(plan *Plan, pools map[string]bool) iter.Seq2[*pool.Member, workerio.Traffic] {
	return func(yield func(*pool.Member, workerio.Traffic) bool) {
		for _, m := range plan.view.Members {
			if m != nil && m.State == pool.Serving && pools[m.Pool] && !yield(m, p.counts.Backend(m.ID).Minus(p.members[m.ID].baseline)) {
				return
			}
		}
	}
}
