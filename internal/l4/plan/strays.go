package plan

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/maglev"
)

// A stray is a flow of an untracked listener that does not lead to the owner of its slot.
// A slot cannot be settled while it has one.

func strayPlace(h *balance.History, r *flowrecord.Record) (place balance.Place, isStray bool) {
	place = h.Lookup(&balance.Request{FlowHash: maglev.FlowHash(r.Key.Proto, r.Key.Source(), r.Key.Destination()), Source: r.Key.Src.IP()})
	return place, place.Owner != r.Backend && r.State != conntrack.Closed
}

// StraySearch finds the strays among the flows of a published plan. It may run beside the planner.
type StraySearch struct {
	plan   *Plan
	strays map[*balance.History]map[int]bool
}

// NewStraySearch returns nil if the plan has no slot that a search could settle.
func NewStraySearch(plan *Plan) *StraySearch {
	s := &StraySearch{plan, map[*balance.History]map[int]bool{}}
	for _, h := range plan.histories {
		if !h.Retired && h.history.MaySettle() {
			s.strays[h.history] = map[int]bool{}
		}
	}
	if len(s.strays) == 0 {
		return nil
	}
	return s
}

// Visit must be given every flow.
func (s *StraySearch) Visit(records []flowrecord.Record) error {
	listeners := s.plan.Snapshot.Listeners
	for i := range records {
		r := &records[i]
		if int(r.Service) >= len(listeners) || listeners[r.Service] == nil || s.strays[listeners[r.Service].History] == nil {
			continue
		}
		h := listeners[r.Service].History
		if place, isStray := strayPlace(h, r); isStray {
			s.strays[h][place.Slot] = true
		}
	}
	return nil
}

// Settle has the next plan settle the slots in which a search has found no stray.
func (p *Planner) Settle(s *StraySearch) {
	for _, searched := range s.plan.histories {
		h, found := p.histories[searched.tableKey], s.strays[searched.history]
		if h != nil && found != nil && h.joinedIn <= s.plan.number {
			p.editHistory(h, h.Settle(searched.history, func(slot int) bool { return found[slot] || h.strays[slot] }))
			h.strays = nil
		}
	}
}

func (p *Planner) editHistory(h *sharedHistory, next *balance.History) {
	h.History, p.historiesEdited = next, p.historiesEdited || next != h.History
}

// ExpectReplicas pins the slots of the strays among a peer's flows. It reports whether a new plan
// must be published before they are inserted.
func (p *Planner) ExpectReplicas(messages []flowrecord.SyncMessage) bool {
	unpinned := map[*sharedHistory]bool{}
	for i := 0; i < len(messages) && len(p.histories) > 0; i++ {
		m := &messages[i]
		if m.Op.IsEnd() || !p.listeners.byID[m.Service].untracked {
			continue
		}
		h := p.histories[p.listeners.byID[m.Service].table()]
		if place, isStray := strayPlace(h.History, &m.Record); isStray {
			if h.strays == nil {
				h.strays = map[int]bool{}
			}
			h.strays[place.Slot], unpinned[h] = true, unpinned[h] || place.Settled
		}
	}
	for h, needed := range unpinned {
		if needed {
			p.editHistory(h, h.Pin(func(slot int) bool { return h.strays[slot] }))
		}
	}
	return p.historiesEdited
}
