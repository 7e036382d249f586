package pool

import (
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/policy/orders"
)

// The causes of a drain, as the status shows them.
const (
	causeOperator = "operator"
	causeWeight   = "weight"
	causeRemoved  = "removed"
	causeFollowed = "followed" // only in a process that lingers, which shows no status
)

// drainCauseLocked returns why mem is being drained, or "" if it is not.
func (m *Manager) drainCauseLocked(mem *member) string {
	switch {
	case !m.directions[mem].Deadline.IsZero():
		return causeFollowed
	case mem.removed:
		return causeRemoved
	case m.drains.covering(mem) != nil:
		return causeOperator
	case mem.entry.Weight == 0:
		return causeWeight
	}
	return ""
}

// Drain stops sending new flows to a backend until Enable is called, or until it leaves
// the file. Draining a DNS name also drains the addresses that it resolves to later.
// Draining a backend again keeps the first deadline.
func (m *Manager) Drain(pool, backend string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.matchLocked(pool, backend)
	if err != nil || found.entry == nil {
		return err
	}
	now := time.Now()
	if m.drains[drainKey{pool, found.target}] == nil {
		m.options.Orders.Put(orders.Order{
			Kind: orders.Drain, Key: orders.DrainKey(pool, found.target), Value: found.entry.key,
			Since: now, Deadline: now.Add(found.pool.config.DrainTimeout),
		})
	}
	m.readDrainsLocked()
	m.evaluateLocked(found.pool, now)
	m.markDirtyLocked(found.pool)
	return nil
}

// Enable undoes Drain.
func (m *Manager) Enable(pool, backend string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.matchLocked(pool, backend)
	if err != nil {
		return err
	}
	if found.entry == nil {
		return fmt.Errorf("%s is no longer in pool %s: it left the file, or the DNS answer for its name; put it back there", found.target, pool)
	}
	targets := []string{found.target}
	for _, mem := range found.members {
		targets = append(targets, mem.address)
		if found.target != mem.address {
			continue
		}
		for _, source := range mem.sources {
			if source != mem.address && m.drains[drainKey{pool, source}] != nil {
				return fmt.Errorf("%s is drained as an address of %s: enable that name instead", mem.address, source)
			}
		}
	}
	// The drains of the entry's single addresses end too, though those may have left its DNS answer.
	for key, drain := range m.drains {
		if key.pool == pool && (drain.Value == found.target || slices.Contains(targets, key.target)) {
			m.options.Orders.Lift(orders.Drain, drain.Key)
		}
	}
	m.readDrainsLocked()
	m.evaluateLocked(found.pool, time.Now())
	m.markDirtyLocked(found.pool)
	if found.entry.Weight == 0 {
		return fmt.Errorf("%s still gets no new flows, because its weight is 0: raise it in the file and reload", found.target)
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

type drainKey struct{ pool, target string }

// drains index the store's drains in force.
type drains map[drainKey]*orders.Order

func (m *Manager) readDrainsLocked() {
	m.drains = drains{}
	for _, drain := range m.options.Orders.List(orders.Drain) {
		pool, target := drain.Drained()
		m.drains[drainKey{pool, target}] = &drain
	}
}

// covering returns a drain that applies to mem, or nil.
func (d drains) covering(mem *member) *orders.Order {
	if len(d) == 0 {
		return nil
	}
	for _, source := range mem.sources {
		if found := d[drainKey{mem.pool.config.Name, source}]; found != nil {
			return found
		}
	}
	return d[drainKey{mem.pool.config.Name, mem.address}]
}

// pruneDrainsLocked lifts the drains of backends that have left the file, and shortens
// deadlines to fit drain_timeout.
func (m *Manager) pruneDrainsLocked() {
	m.readDrainsLocked()
	if len(m.drains) == 0 {
		return
	}
	listed := map[drainKey]bool{}
	for name, p := range m.pools {
		for _, e := range p.entries {
			listed[drainKey{name, e.key}] = true
		}
	}
	for key, drain := range m.drains {
		if !listed[key] && !listed[drainKey{key.pool, drain.Value}] {
			m.options.Orders.Lift(orders.Drain, drain.Key)
			delete(m.drains, key)
		} else if limit := drain.Since.Add(m.pools[key.pool].config.DrainTimeout); limit.Before(drain.Deadline) {
			drain.Deadline = limit
			m.options.Orders.Put(*drain)
		}
	}
}
