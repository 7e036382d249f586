package plan

import (
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/policy/balance"
)

// Histories are a plan's, for a later process or for a node that joins. It is a stored format.
type Histories struct {
	Version int `json:"version"`
	// At is the time by the writer's clock.
	At     time.Time      `json:"at"`
	Tables []savedHistory `json:"tables"`
}

const historiesVersion = 1

type savedHistory struct {
	tableKey
	Listeners []SavedListener `json:"listeners"`
	// Retired is set if the listeners no longer follow this table.
	Retired bool                  `json:"retired,omitempty"`
	Slots   *balance.SavedHistory `json:"slots"`

	history *balance.History
}

func (p *Planner) listHistories() (all []savedHistory) {
	at := map[*balance.History]int{}
	for l := range p.listeners.all {
		h := p.historyOf(l)
		if h == nil {
			continue
		}
		if _, listed := at[h]; !listed {
			at[h], all = len(all), append(all, savedHistory{tableKey: l.table(), Retired: !l.untracked, history: h})
		}
		all[at[h]].Listeners = append(all[at[h]].Listeners, l.save())
	}
	return all
}

// Histories returns nil if the plan has none. It is safe for concurrent use.
func (p *Plan) Histories() *Histories {
	if p.histories == nil {
		return nil
	}
	saved := &Histories{historiesVersion, time.Now(), slices.Clone(p.histories)}
	for i := range saved.Tables {
		saved.Tables[i].Slots = saved.Tables[i].history.Save(func(id uint32) string { return p.member(id).Address })
	}
	return saved
}

// SameHistories reports whether two plans' Histories are the same.
func (p *Plan) SameHistories(other *Plan) bool {
	return slices.EqualFunc(p.histories, other.histories, func(a, b savedHistory) bool { return a.history == b.history })
}

// Backends yields each backend's pool and address. Restoring leaves out those that the pools lack.
func (h *Histories) Backends(yield func(pool, address string) bool) {
	for _, table := range h.Tables {
		for _, address := range table.Slots.Backends() {
			if !yield(table.Pool, address) {
				return
			}
		}
	}
}

type adoption struct {
	*Histories
	ofPeer   bool
	clockLag time.Duration
}

// InheritHistories has the next plan go on from an earlier process's histories, and not from its
// own. It accepts nil.
func (p *Planner) InheritHistories(h *Histories) { p.adopted = adoption{Histories: h} }

// AdoptHistories is InheritHistories for those of a peer that has been serving while this node has not.
func (p *Planner) AdoptHistories(h *Histories) { p.adopted = adoption{h, true, time.Since(h.At)} }

// HasAdopted reports whether such histories await the next plan.
func (p *Planner) HasAdopted() bool { return p.adopted.Histories != nil }

func (p *Planner) restoreHistories(plan *Plan, now time.Time) {
	if p.adopted.Histories == nil {
		return
	}
	defer func() { p.adopted = adoption{} }()
	if p.adopted.Version != historiesVersion {
		plan.HistoryFault = fmt.Errorf("the record of earlier owners has format %d, and this fwd reads %d", p.adopted.Version, historiesVersion)
		return
	}
	ids := map[[2]string]uint32{}
	for m := range plan.members {
		ids[[2]string{m.Pool, m.Address}] = m.ID + 1
	}
	for _, table := range p.adopted.Tables {
		var hold time.Duration
		for _, l := range table.Listeners {
			hold = max(hold, l.IdleTimeout)
		}
		h, err := balance.Restorer{
			IDOf: func(address string) uint32 { return ids[[2]string{table.Pool, address}] - 1 }, Like: table.picker(plan.view),
			// The bound is for a clock that has been set back.
			Deadline: func(until time.Time) time.Time {
				return now.Add(min(until.Sub(now)+p.adopted.clockLag, 2*hold+time.Second))
			},
		}.Restore(table.Slots)
		if err != nil {
			plan.HistoryFault = err
			continue
		}
		for l := range p.listeners.all { // the table does not allow for the flows of one that it does not list
			l.mayStray = l.mayStray || l.untracked && l.table() == table.tableKey
		}
		for _, saved := range table.Listeners {
			if l := p.listeners.byKey[saved.key()]; l != nil && l.table() == table.tableKey {
				p.restoreHistory(l, h, table.Retired)
			}
		}
	}
}

func (p *Planner) restoreHistory(l *listener, h *balance.History, retired bool) {
	// Flows that this node has from elsewhere may be strays in a peer's table.
	_, flows := p.counts.Listener(l.id)
	l.tracking = tracking{untracked: !retired, mayStray: p.adopted.ofPeer && flows > 0}
	if retired {
		l.leftover = h
	} else {
		p.histories[l.table()] = &sharedHistory{History: h}
	}
}
