package pool

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/policy/orders"
)

// With failback: false, the members that a later rank has replaced are held until the operator
// enables them. A hold is an order to the whole fleet, so that it outlives the process, and no node
// goes back alone. If one node's file lifts it, the others go on with a hold of their own.

var holdKinds = []orders.Kind{orders.FleetHold, orders.Hold}

func (mem *member) holdKey(kind orders.Kind) drainKey {
	return drainKey{kind, mem.pool.config.Name, mem.entry.hostKey()}
}

func (m *Manager) putHoldLocked(kind orders.Kind, mem *member) {
	key := mem.holdKey(kind)
	hold := orders.Order{Kind: kind, Key: orders.DrainKey(key.pool, key.target), Value: mem.entry.source, Since: time.Now()}
	m.options.Orders.Put(hold)
	m.drains[key] = &hold
}

// readHoldLocked brings mem.held up to date with the orders.
func (m *Manager) readHoldLocked(mem *member) {
	held := false
	if !mem.pool.config.Failback && len(m.drains) > 0 {
		held = m.drains[mem.holdKey(orders.FleetHold)] != nil || m.drains[mem.holdKey(orders.Hold)] != nil
	}
	if mem.held && !held && !mem.pool.config.Failback && m.directions == nil {
		tombstone, _ := m.options.Orders.Get(orders.FleetHold, orders.DrainKey(mem.pool.config.Name, mem.entry.hostKey()))
		if liftedByFile := !tombstone.Lifted.IsZero() && tombstone.Value == ""; liftedByFile {
			m.putHoldLocked(orders.Hold, mem)
			held = true
		}
	}
	mem.held, mem.wasHeld = held, held || mem.wasHeld && mem.state != Serving
}

// holdReplacedLocked holds every member that outranks one that has taken over, if that has passed
// over a member that is concerned. It reports whether it gave or lifted a hold.
func (m *Manager) holdReplacedLocked(p *pool, hasTakenOver, concerned func(*member) bool) (changed bool) {
	if p.config.Failback || p.removed || m.directions != nil {
		return false
	}
	listed := p.sourceKeys()
	var takenOverBy rank
	for g := range p.groups {
		serving := bestRank(p.members, func(mem *member) bool { return mem.in(g) && mem.state == Serving && mem.healthy() && hasTakenOver(mem) })
		replaced := bestRank(p.members, func(mem *member) bool {
			return mem.in(g) && listed[mem.entry.source] && !mem.wasHeld && concerned(mem)
		})
		if p.hasClientsOf(g) && replaced < serving && serving != noRank {
			takenOverBy = max(takenOverBy, serving)
		}
	}
	leader := bestRank(p.members, func(mem *member) bool { return mem.state == Serving && !mem.held && mem.healthy() })
	for _, mem := range p.members {
		switch {
		case !mem.held && mem.rank < takenOverBy && listed[mem.entry.source]:
			m.putHoldLocked(orders.FleetHold, mem)
			m.events.write(zap.WarnLevel, "a backup has taken over; this backend will wait for fwd enable",
				zap.String("pool", p.config.Name), zap.String("backend", mem.address))
			changed = true
		case mem.held && mem.rank > leader && takenOverBy == 0: // it is a backup by now
			m.liftByFileLocked(mem.holdKey(orders.FleetHold))
			m.liftByFileLocked(mem.holdKey(orders.Hold))
			mem.held, mem.wasHeld, changed = false, false, true
		}
	}
	if changed {
		m.rankLocked(p)
	}
	return changed
}

// hasClientsOf reports whether some listener chooses among group g.
func (p *pool) hasClientsOf(g int) bool {
	return p.config.Tunnels != nil && g == p.tunnelGroup() || g != bothFamilies && p.config.KeepsFamily(g == ipv4)
}

func (p *pool) sourceKeys() map[string]bool {
	keys := make(map[string]bool, len(p.sources))
	for _, s := range p.sources {
		keys[s.key] = true
	}
	return keys
}

// liftByFileLocked leaves a tombstone without a Value, which tells the peers that no operator made it.
func (m *Manager) liftByFileLocked(key drainKey) {
	if hold := m.drains[key]; hold != nil {
		m.options.Orders.Put(orders.Order{Kind: hold.Kind, Key: hold.Key, Since: hold.Since, Lifted: time.Now()})
		delete(m.drains, key)
	}
}

func (m *Manager) liftHoldsLocked(found match) {
	for key, hold := range m.drains {
		if slices.Contains(holdKinds, key.kind) && key.pool == found.pool.config.Name && (hold.Value == found.target ||
			slices.ContainsFunc(found.members, func(mem *member) bool { return mem.entry.hostKey() == key.target })) {
			m.options.Orders.Lift(key.kind, hold.Key)
		}
	}
	for _, mem := range found.members {
		mem.held = false
	}
}

// pruneHoldsLocked lifts the holds that a new file has no use for, lest one strike much later.
func (m *Manager) pruneHoldsLocked() {
	listed := map[*pool]map[string]bool{}
	for key, hold := range m.drains {
		if !slices.Contains(holdKinds, key.kind) {
			continue
		}
		p := m.pools[key.pool]
		if p != nil && listed[p] == nil {
			listed[p] = p.sourceKeys()
		}
		if p == nil || p.config.Failback || !listed[p][hold.Value] {
			m.liftByFileLocked(key)
		}
	}
	for p, sources := range listed {
		for _, mem := range p.members {
			if p.config.Failback || !sources[mem.entry.source] {
				mem.held, mem.wasHeld = false, false
			}
		}
	}
}
