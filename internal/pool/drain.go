package pool

import (
	"fmt"
	"slices"
	"time"
)

// The causes of a drain, as the status shows them.
const (
	causeOperator = "operator"
	causeWeight   = "weight"
	causeRemoved  = "removed"
)

// drainCauseLocked returns why mem is being drained, or "" if it is not.
func (m *Manager) drainCauseLocked(mem *member) string {
	switch {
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
	if key := (drainKey{pool, found.target}); m.drains.byKey[key] == nil {
		m.drains.byKey[key] = &drain{
			Pool: pool, Backend: found.entry.key, Target: found.target,
			Since: now, Deadline: now.Add(found.pool.config.DrainTimeout),
		}
	}
	m.evaluateLocked(found.pool, now)
	m.markDirtyLocked(found.pool)
	if err := m.drains.save(); err != nil {
		return fmt.Errorf("%s is draining, but a restart would undo that: %w; make state_dir writable and drain it again", found.target, err)
	}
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
			if source != mem.address && m.drains.byKey[drainKey{pool, source}] != nil {
				return fmt.Errorf("%s is drained as an address of %s: enable that name instead", mem.address, source)
			}
		}
	}
	m.drains.remove(pool, found.target, targets)
	m.evaluateLocked(found.pool, time.Now())
	m.markDirtyLocked(found.pool)
	if err := m.drains.save(); err != nil {
		return fmt.Errorf("%s is enabled, but a restart would drain it again: %w; make state_dir writable and enable it again", found.target, err)
	}
	if found.entry.Weight == 0 {
		return fmt.Errorf("%s still gets no new flows, because its weight is 0: raise it in the file and reload", found.target)
	}
	return nil
}

// drain is one `fwd drain` of the operator's. It is a stored format.
type drain struct {
	Pool     string    `json:"pool"`
	Backend  string    `json:"backend"` // the entry in the file
	Target   string    `json:"target"`  // that entry, or one of its addresses
	Since    time.Time `json:"since"`
	Deadline time.Time `json:"deadline"`
}

type drainKey struct{ pool, target string }

// drains are the operator's drains in force.
type drains struct {
	path    string
	byKey   map[drainKey]*drain
	written []byte // the file as we last saw it; nil if there is none
}

// covering returns a drain that applies to mem, or nil.
func (d *drains) covering(mem *member) *drain {
	if len(d.byKey) == 0 {
		return nil
	}
	for _, source := range mem.sources {
		if found := d.byKey[drainKey{mem.pool.config.Name, source}]; found != nil {
			return found
		}
	}
	return d.byKey[drainKey{mem.pool.config.Name, mem.address}]
}

// remove ends the drains of the given targets. It also ends the drains of single addresses
// of the given entry, which may have left its DNS answer since.
func (d *drains) remove(pool, entry string, targets []string) {
	for key, dr := range d.byKey {
		if key.pool == pool && (dr.Backend == entry || slices.Contains(targets, key.target)) {
			delete(d.byKey, key)
		}
	}
}

// prune deletes the drains of backends that have left the file, and shortens deadlines to
// fit drain_timeout. It reports whether it changed anything.
func (d *drains) prune(pools map[string]*pool) (changed bool) {
	if len(d.byKey) == 0 {
		return false
	}
	listed := map[drainKey]bool{}
	for name, p := range pools {
		for _, e := range p.entries {
			listed[drainKey{name, e.key}] = true
		}
	}
	for key, dr := range d.byKey {
		if !listed[key] && !listed[drainKey{key.pool, dr.Backend}] {
			delete(d.byKey, key)
			changed = true
		} else if limit := dr.Since.Add(pools[key.pool].config.DrainTimeout); limit.Before(dr.Deadline) {
			dr.Deadline, changed = limit, true
		}
	}
	return changed
}
