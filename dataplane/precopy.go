package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
)

const (
	// precopySlack is added to the life of a flow that is copied while packets
	// may still prolong it.
	precopySlack = 10 * time.Second
	// precopyBudget bounds the flows that are copied again just because they
	// have had packets. The rest keep sequence numbers that are a moment old,
	// which their next packets put right.
	precopyBudget = 50_000
)

// Precopy is Walk for a table that is to change hands. It returns the walk that,
// once the engine has paused, shows what is new since. Nobody may call Changes
// in between, and unless there is an error, rest must be called.
func (e *Engine) Precopy(visit func([]Record) error) (rest func() error, err error) {
	// Changes that were waiting are no news after the walk, but are still owed to Changes.
	changes := e.tables.census.changes
	waiting := make([]uint64, len(changes))
	for i := range changes {
		waiting[i] = changes[i].Swap(0)
	}
	giveBack := func() {
		for i, slots := range waiting {
			changes[i].Or(slots)
		}
	}
	began := e.Now()
	err = e.Walk(func(records []Record) error {
		for i := range records {
			records[i].Remaining += precopySlack
		}
		return visit(records)
	})
	if err != nil {
		giveBack()
		return nil, err
	}
	return func() error {
		defer giveBack()
		budget := precopyBudget
		return e.walk(func(p *Pipeline, slot uint32) bool { return p.isNews(slot, began, &budget) }, visit)
	}, nil
}

func (p *Pipeline) isNews(slot uint32, since time.Duration, budget *int) bool {
	const clockError = 20 * time.Millisecond
	if p.census.changes[slot/64].Load()>>(slot%64)&1 != 0 {
		return true
	}
	flow, found := p.flows.At(slot)
	if !found {
		return false
	}
	timeouts, state := &p.snap.Listeners[flow.Service()].Timeouts, flow.State()
	quiet := flow.IdleFor(p.now-since+clockError, p.now, timeouts)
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

// Supersede is Restore for records that take the place of any flows with their keys.
func (e *Engine) Supersede(records []Record, count *Restored) error {
	return e.ask(func(p *Pipeline) {
		for i := range records {
			r := &records[i]
			if p.forget(conntrack.FromClient, &r.Key); r.Translated {
				p.forget(conntrack.FromBackend, &r.Reply)
			}
			if p.flows.Len() == p.flows.Cap() {
				p.makeRoom()
			}
			p.Restore(records[i:i+1], 0, count)
		}
	})
}

func (p *Pipeline) forget(from conntrack.Direction, key *conntrack.Key) {
	if flow, found := p.flows.Find(from, key, p.flows.Hash(key)); found {
		p.remove(&flow)
	}
}
