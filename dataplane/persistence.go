package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
)

// In a pool with persistence each open flow holds its client's entry. Holds change only with a flow's
// state, so an idle or cached flow costs nothing.

// holdStep is how many slots a holdPass visits between two batches.
const holdStep = 128

// updateHold follows a flow's change of state. Fresh stands for no flow.
func (t *tracker) updateHold(flow *conntrack.Flow, home *balance.Home, before, after conntrack.State) {
	switch held := &t.holds[flow.Slot()]; {
	case after == conntrack.Fresh || !after.Open():
		home.Release(flow.Client().IP(), *held, t.now)
		*held = 0
	case before == conntrack.Fresh || after.Lasting() && !before.Lasting():
		t.hold(flow, home)
	}
}

func (t *tracker) hold(flow *conntrack.Flow, home *balance.Home) {
	standing := balance.Unproven
	if isReplica(flow) {
		standing = balance.Foreign
	} else if flow.State().Lasting() {
		standing = balance.Proven
	}
	held := &t.holds[flow.Slot()]
	*held = home.Hold(flow.Client().IP(), *held, standing, t.now)
}

// holdPass is a worker's progress in holding its lane's flows in the tables that a reload has made.
type holdPass struct {
	tables         uint32 // the snapshot's AffinityTables
	first, at, end uint32
}

func newHoldPass(worker, workers, capacity int) holdPass {
	lane := (capacity + workers - 1) / workers
	end := uint32(min((worker+1)*lane, capacity))
	return holdPass{first: uint32(worker * lane), at: end, end: end}
}

// renewHolds does a step of that pass, and reports whether there was one to do.
func (s *sweeper) renewHolds() bool {
	r := &s.holdPass
	if r.tables != s.snap.AffinityTables {
		r.tables, r.at = s.snap.AffinityTables, r.first
	}
	if r.at >= r.end {
		return false
	}
	r.at = s.flows.NextSlot(r.at)
	for last := min(r.at+holdStep, r.end); r.at < last; r.at++ {
		if flow, found := s.flows.At(r.at); found {
			if home := s.backend(&flow).Home; home != nil && flow.State().Open() {
				s.hold(&flow, home)
			}
			flow.Unlock()
		}
	}
	return true
}
