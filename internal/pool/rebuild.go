package pool

import (
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/fwd/internal/policy/balance"
)

// A picker that has lost a backend is rebuilt at once. One that only lacks a backend, or a step
// of a slow start, can go on serving. So a View spends little on those, and leaves the rest to
// a goroutine, lest they hold up another pool's failover.

// optionalSlots is how many slots of Maglev tables one View fills without need: a few
// milliseconds' work.
const optionalSlots = 300_000

// rebuildPickersLocked rebuilds the pickers whose members have changed.
func (m *Manager) rebuildPickersLocked(pools []*pool) {
	var changed []*group
	budget := optionalSlots
	for _, p := range pools {
		for g := range p.groups {
			state := &p.groups[g]
			if !state.active {
				*state = group{}
			} else if !p.removed {
				before := state.spec.Draining
				rebuild := state.advance(p.spec(g), &budget)
				state.spec.Draining = p.draining(g, state.spec.Choices) // needs no table, so it never waits
				if rebuild || !slices.Equal(before, state.spec.Draining) {
					changed = append(changed, state)
				}
				if state.wanted != nil && !state.queued {
					state.queued = true
					m.postponed.Go(func() { m.buildPostponed(p, state) })
				}
			}
		}
	}
	inParallel(len(changed), runtime.NumCPU(), func(i int) {
		state := changed[i]
		state.picker = balance.NewPicker(state.spec, state.picker)
		state.spec.Ready = balance.Tables{}
	})
}

// advance moves the group's spec towards wanted, and reports whether it has changed. What must
// wait is left in g.wanted.
func (g *group) advance(wanted balance.Spec, budget *int) (changed bool) {
	prepared, built := g.prepared, g.built
	g.prepared, g.built, g.wanted = nil, nil, nil
	switch {
	case g.picker != nil && sameSpec(g.spec, wanted):
		return false
	case prepared != nil:
		wanted.Ready = *prepared
	case g.picker == nil || !canStandIn(g.spec, wanted):
	case built != nil && canStandIn(*built, wanted):
		// Even if it is outdated, or a pool that keeps changing would never move on.
		if !sameSpec(*built, wanted) {
			g.wanted = new(wanted)
		}
		wanted = *built
	case wanted.TableSize <= *budget:
		*budget -= wanted.TableSize
	default:
		g.wanted = &wanted
		return false
	}
	g.spec = wanted
	return true
}

func sameSpec(a, b balance.Spec) bool {
	return a.Policy == b.Policy && a.TableSize == b.TableSize && a.Affinity == b.Affinity &&
		slices.Equal(a.Choices, b.Choices)
}

// canStandIn reports whether a picker of old has backends, and only ones that wanted has too.
// Both list them in the order in which they joined.
func canStandIn(old, wanted balance.Spec) bool {
	missing := old.Choices
	for _, c := range wanted.Choices {
		if len(missing) > 0 && missing[0].Load == c.Load && missing[0].Home == c.Home && missing[0].MaxConnections == c.MaxConnections && missing[0].MaxRate == c.MaxRate {
			missing = missing[1:]
		}
	}
	return len(old.Choices) > 0 && len(missing) == 0 && old.Policy == wanted.Policy && old.Affinity == wanted.Affinity
}

// buildPostponed builds the tables that a group wants by now, if any.
func (m *Manager) buildPostponed(p *pool, g *group) {
	var wanted *balance.Spec
	var previous *balance.Picker
	m.withLock(func(time.Time) { wanted, previous, g.queued = g.wanted, g.picker, g.wanted != nil })
	if wanted == nil {
		return
	}
	built := *wanted
	built.Ready = balance.NewTables(built, previous)
	m.withLock(func(time.Time) {
		g.queued = false
		if g.picker == previous {
			g.built = &built
		}
		m.markDirtyLocked(p)
	})
}

// inParallel calls work with each number below n, on at most so many goroutines.
func inParallel(n, goroutines int, work func(i int)) {
	var running errgroup.Group
	running.SetLimit(min(goroutines, runtime.GOMAXPROCS(0)))
	for i := range n {
		running.Go(func() error { work(i); return nil })
	}
	_ = running.Wait() // no work fails
}
