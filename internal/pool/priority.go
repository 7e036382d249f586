package pool

import (
	"math"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/policy/orders"
)

// rank orders members: by their source's priority, and then by their SRV record's. The lowest that
// has a healthy member serves. Those of a pool's top rank are its primaries, and the rest are backups.
type rank int64

const noRank rank = math.MaxInt64

func rankOf(priority, srvPriority int) rank { return rank(priority)<<16 | rank(srvPriority) }

func (mem *member) backup() bool { return mem.rank > mem.pool.topRank }

// rankLocked sets the members' ranks, and notes which are held. An address without an SRV record
// ranks with the best records of its priority.
func (m *Manager) rankLocked(p *pool) {
	best := map[int]int{}
	for _, mem := range p.members {
		if e := &mem.entry; e.fromSRV && !mem.removed {
			if known, found := best[e.Priority]; !found || e.srvPriority < known {
				best[e.Priority] = e.srvPriority
			}
		}
	}
	p.topRank, p.lastRank = noRank, 0
	for _, s := range p.sources {
		t := rankOf(s.Priority, best[s.Priority])
		p.topRank, p.lastRank = min(p.topRank, t), max(p.lastRank, t)
	}
	for _, mem := range p.members {
		mem.rank = rankOf(mem.entry.Priority, best[mem.entry.Priority])
		if mem.entry.fromSRV {
			mem.rank = rankOf(mem.entry.Priority, mem.entry.srvPriority)
		}
		p.lastRank = max(p.lastRank, mem.rank)
		mem.held = !p.config.Failback && m.holdOnLocked(mem) != nil
		mem.wasHeld = mem.held || mem.wasHeld && mem.state != Serving
	}
}

func bestRank(members []*member, test func(*member) bool) rank {
	best := noRank
	for _, mem := range members {
		if mem.rank < best && test(mem) {
			best = mem.rank
		}
	}
	return best
}

// servingRank returns the rank that should serve, or noRank if no candidate is healthy. A backup
// does not begin while a better rank may yet turn out well, if going back would do harm.
func (p *pool) servingRank(candidates []*member) rank {
	healthy := bestRank(candidates, (*member).healthy)
	begun := bestRank(candidates, func(mem *member) bool { return mem.state == Serving && mem.healthy() }) == healthy
	cautious, startsDown := !p.config.Failback, p.config.Health.StartsDown()
	if !startsDown && (healthy == noRank || cautious && !begun) {
		for _, mem := range candidates {
			if mem.checks.state == pending && mem.rank < healthy {
				mem.checks.state = presumedUp
			}
		}
		healthy = bestRank(candidates, (*member).healthy)
	}
	if begun || healthy == noRank {
		return healthy
	}
	for _, s := range p.sources {
		if s.resolving() && len(s.records) == 0 && rankOf(s.Priority, math.MaxUint16) < healthy && (cautious || startsDown && s.name.initial) {
			return noRank
		}
	}
	if bestRank(candidates, func(mem *member) bool {
		return cautious && mem.spared || !mem.healthKnown() && (cautious || mem.initial)
	}) < healthy {
		return noRank
	}
	return healthy
}

// With failback: false, the members that a later rank has replaced are held until the operator
// enables them. A hold is an order to the whole fleet, so that it outlives the process, and no node
// goes back alone.

func (m *Manager) holdOnLocked(mem *member) *orders.Order {
	if len(m.drains) == 0 {
		return nil
	}
	return m.drains[drainKey{orders.Hold, mem.pool.config.Name, mem.entry.hostKey()}]
}

// holdReplacedLocked holds every member that outranks a serving one, if one of those that it
// passes over is concerned. It reports whether it gave or lifted a hold.
func (m *Manager) holdReplacedLocked(p *pool, concerned func(*member) bool, now time.Time) (changed bool) {
	if p.config.Failback || p.removed || m.directions != nil {
		return false
	}
	listed := map[string]bool{}
	for _, s := range p.sources {
		listed[s.key] = true
	}
	var takenOverBy rank
	for g := range p.groups {
		// A backup that has never passed a check has not taken over: both may be starting.
		serving := bestRank(p.members, func(mem *member) bool {
			return mem.in(g) && mem.state == Serving && mem.healthy() && (mem.checks.state == up || mem.healthCheck() == nil)
		})
		replaced := bestRank(p.members, func(mem *member) bool {
			return mem.in(g) && listed[mem.entry.source] && !mem.wasHeld && concerned(mem)
		})
		if p.groups[g].active && replaced < serving && serving != noRank {
			takenOverBy = max(takenOverBy, serving)
		}
	}
	leader := bestRank(p.members, func(mem *member) bool { return mem.state == Serving && !mem.held && mem.healthy() })
	for _, mem := range p.members {
		key := orders.DrainKey(p.config.Name, mem.entry.hostKey())
		switch {
		case !mem.held && mem.rank < takenOverBy && listed[mem.entry.source]:
			m.options.Orders.Put(orders.Order{Kind: orders.Hold, Key: key, Value: mem.entry.source, Since: now})
			m.events.write(zap.WarnLevel, "a backup has taken over; this backend will wait for fwd enable",
				zap.String("pool", p.config.Name), zap.String("backend", mem.address))
			changed = true
		case mem.held && mem.rank > leader && takenOverBy == 0: // it is a backup by now
			m.options.Orders.Lift(orders.Hold, key)
			changed = true
		}
	}
	if changed {
		m.readDrainsLocked()
		m.rankLocked(p)
	}
	return changed
}

func (m *Manager) liftHoldsLocked(found match) {
	for key, hold := range m.drains {
		if key.kind == orders.Hold && key.pool == found.pool.config.Name && (hold.Value == found.target ||
			slices.ContainsFunc(found.members, func(mem *member) bool { return mem.entry.hostKey() == key.target })) {
			m.options.Orders.Lift(orders.Hold, hold.Key)
		}
	}
}

// pruneHoldsLocked lifts the holds that a new file has no use for, lest one strike much later.
func (m *Manager) pruneHoldsLocked() {
	for key, hold := range m.drains {
		if key.kind != orders.Hold {
			continue
		}
		if p := m.pools[key.pool]; p == nil || p.config.Failback || !slices.ContainsFunc(p.sources, func(s *source) bool { return s.key == hold.Value }) {
			m.options.Orders.Lift(orders.Hold, hold.Key)
			delete(m.drains, key)
		}
	}
}
