package pool

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/orders"
)

// The causes of a drain, as the status shows them.
const (
	causeOperator = "operator"
	causeFleet    = "fleet"
	causeWeight   = "weight"
	causeRemoved  = "removed"
	causeFollowed = "followed" // only in a process that lingers, which shows no status
)

// drainCauseLocked returns why mem is being drained, or "" if it is not.
func (m *Manager) drainCauseLocked(mem *member) string {
	switch drain := m.drains.covering(mem); {
	case !m.directions[mem].Deadline.IsZero():
		return causeFollowed
	case mem.removed:
		return causeRemoved
	case drain != nil && drain.Kind.OfFleet():
		return causeFleet
	case drain != nil:
		return causeOperator
	case mem.entry.Weight == 0:
		return causeWeight
	}
	return ""
}

// Drain stops sending new flows to a backend until Enable is called, or until it leaves
// the file. Draining a DNS name also drains the addresses that it resolves to later.
// Draining a backend again keeps the first deadline.
func (m *Manager) Drain(pool, backend string) error { return m.drain(orders.Drain, pool, backend) }

// DrainFleet is Drain for every node. The order outlasts the backend's place in the file, since
// the nodes' files do not change at one time.
func (m *Manager) DrainFleet(pool, backend string) error {
	return m.drain(orders.FleetDrain, pool, backend)
}

func (m *Manager) drain(kind orders.Kind, pool, backend string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.matchLocked(pool, backend)
	if err != nil || found.source == "" && !kind.OfFleet() {
		return err
	}
	// An order that is given again gets a new version, to beat a lifting that has yet to arrive.
	m.options.Orders.Put(*cmp.Or(m.drains[drainKey{kind, pool, found.target}], found.newDrain(kind)))
	m.readDrainsLocked()
	m.evaluateLocked(found.pool, time.Now())
	m.markDirtyLocked(found.pool)
	return nil
}

func (found match) newDrain(kind orders.Kind) *orders.Order {
	now, pool, listedAs := time.Now(), &found.pool.config, cmp.Or(found.source, found.target)
	return &orders.Order{Kind: kind, Key: orders.DrainKey(pool.Name, found.target), Value: listedAs, Since: now, Deadline: now.Add(pool.DrainTimeout)}
}

// Warning says that a pool has no healthy backend left for some clients, or returns "".
func (m *Manager) Warning(pool string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.pools[pool]
	if p == nil {
		return ""
	}
	m.refreshLocked(p)
	const format = "pool %s has no healthy %s left to take new flows; `fwd status %[1]s` shows which to bring back"
	serving := func(g int) bool {
		return slices.ContainsFunc(p.members, func(mem *member) bool { return mem.selectedIn[g] && mem.healthy() })
	}
	if !serving(ipv4) && !serving(ipv6) && !serving(bothFamilies) {
		return fmt.Sprintf(format, pool, "backend")
	}
	for _, family := range []int{ipv4, ipv6} {
		if p.groups[family].active && p.hasFamily(family) && !serving(family) {
			return fmt.Sprintf(format, pool, groupNames[family]+" backend")
		}
	}
	return ""
}

// Enable undoes Drain, and lets a primary that waits for the operator serve again.
func (m *Manager) Enable(pool, backend string) error { return m.enable(orders.Drain, pool, backend) }

// EnableFleet undoes DrainFleet.
func (m *Manager) EnableFleet(pool, backend string) error {
	return m.enable(orders.FleetDrain, pool, backend)
}

func (m *Manager) enable(kind orders.Kind, pool, backend string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.matchLocked(pool, backend)
	if waiting := m.drains[drainKey{kind, pool, config.BackendKey(backend)}]; kind.OfFleet() && found.source == "" && waiting != nil {
		m.options.Orders.Lift(kind, waiting.Key)
		m.readDrainsLocked()
		return nil
	}
	if err != nil {
		return err
	}
	if found.source == "" {
		return fmt.Errorf("%s is no longer in pool %s: it was removed from the file, by `fwd pool remove` or from DNS; put it back", found.target, pool)
	}
	targets := []string{found.target}
	for _, mem := range found.members {
		targets = append(targets, mem.address)
		if found.target != mem.address {
			continue
		}
		for _, source := range mem.sources {
			if source != mem.address && m.drains[drainKey{kind, pool, source}] != nil {
				return fmt.Errorf("%s is drained as an address of %s: enable that name instead", mem.address, source)
			}
		}
	}
	// The drains of the entry's single addresses end too, though those may have left its DNS answer.
	for key, drain := range m.drains {
		if key.pool == pool && (drain.Value == found.target || slices.Contains(targets, key.target)) {
			m.options.Orders.Lift(kind, drain.Key)
		}
	}
	m.liftHoldsLocked(found)
	if kind.OfFleet() { // a node that is away may hold a drain that this one has not heard of
		tombstone := found.newDrain(kind)
		tombstone.Lifted = time.Now()
		m.options.Orders.Put(*tombstone)
	}
	m.readDrainsLocked()
	m.evaluateLocked(found.pool, time.Now())
	m.markDirtyLocked(found.pool)
	switch {
	case kind.OfFleet(): // each node says for itself what remains
	case slices.ContainsFunc(found.members, func(mem *member) bool { return m.drainCauseLocked(mem) == causeFleet }):
		return fmt.Errorf("%s stays drained by an order to the whole fleet; add --fleet to lift that", found.target)
	case slices.ContainsFunc(found.members, func(mem *member) bool { return m.drainCauseLocked(mem) == causeWeight }):
		return fmt.Errorf("%s still gets no new flows, because its weight is 0: raise it in the file, or with `fwd pool weight`", found.target)
	}
	return nil
}

// ObeyOrders adopts the store's drains, after a change that did not come through m.
func (m *Manager) ObeyOrders() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pruneDrainsLocked()
	for _, p := range m.pools {
		m.markDirtyLocked(p)
	}
}

type drainKey struct {
	kind         orders.Kind
	pool, target string
}

// drains index the store's drains and holds in force.
type drains map[drainKey]*orders.Order

func (m *Manager) readDrainsLocked() {
	m.drains = drains{}
	for _, drain := range m.options.Orders.List(orders.Drain, orders.FleetDrain, orders.Hold, orders.FleetHold) {
		pool, target := drain.Drained()
		m.drains[drainKey{drain.Kind, pool, target}] = &drain
	}
}

// covering returns a drain that applies to mem, the fleet's before the node's own, or nil.
func (d drains) covering(mem *member) *orders.Order {
	if len(d) == 0 {
		return nil
	}
	for _, kind := range []orders.Kind{orders.FleetDrain, orders.Drain} {
		for _, source := range mem.sources {
			if found := d[drainKey{kind, mem.pool.config.Name, source}]; found != nil {
				return found
			}
		}
		if found := d[drainKey{kind, mem.pool.config.Name, mem.address}]; found != nil {
			return found
		}
	}
	return nil
}

// pruneDrainsLocked lifts the node's own drains of backends that have left the file, and shortens
// their deadlines to fit drain_timeout.
func (m *Manager) pruneDrainsLocked() {
	m.readDrainsLocked()
	if len(m.drains) == 0 {
		return
	}
	listed := map[drainKey]bool{}
	for name, p := range m.pools {
		for _, s := range p.sources {
			listed[drainKey{orders.Drain, name, s.key}] = true
		}
	}
	for key, drain := range m.drains {
		if key.kind != orders.Drain {
			continue
		}
		if !listed[key] && !listed[drainKey{key.kind, key.pool, drain.Value}] {
			m.options.Orders.Lift(orders.Drain, drain.Key)
			delete(m.drains, key)
		} else if limit := drain.Since.Add(m.pools[key.pool].config.DrainTimeout); limit.Before(drain.Deadline) {
			drain.Deadline = limit
			m.options.Orders.Put(*drain)
		}
	}
}
