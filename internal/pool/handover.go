package pool

import (
	"net/netip"
	"slices"
)

// FreezeMembers keeps the pools from gaining members, from DNS answers or peers' flows,
// until it is called again with false. A successor learns the members' IDs when it
// starts, and could not restore the flows of a later one. Health and drains go on.
func (m *Manager) FreezeMembers(frozen bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.frozen = frozen
	for _, p := range m.pools {
		if p.needsReconcile {
			m.markDirtyLocked(p)
		}
	}
}

// HealthChangedSince returns the members of s whose state is not that in an earlier Save.
// Both must have been saved with their health.
func (s Saved) HealthChangedSince(earlier Saved) (changed Saved) {
	before := map[uint32]*savedHealth{}
	for _, p := range earlier.Pools {
		for _, mem := range p.Members {
			before[mem.ID] = mem.Health
		}
	}
	for _, p := range s.Pools {
		p.Members = slices.DeleteFunc(slices.Clone(p.Members), func(mem savedMember) bool { return mem.Health.sameState(before[mem.ID]) })
		if len(p.Members) > 0 {
			changed.Pools = append(changed.Pools, p)
		}
	}
	return changed
}

func (h *savedHealth) sameState(other *savedHealth) bool {
	return other != nil && h.State == other.State && h.CheckState == other.CheckState && h.Dead == other.Dead &&
		h.Deadline.Equal(other.Deadline) && h.EjectedUntil.Equal(other.EjectedUntil)
}

// CatchUp adopts what a predecessor has learned of its members since the Save that
// Inherit was given.
func (m *Manager) CatchUp(changed Saved) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, sp := range changed.Pools {
		for _, sm := range sp.Members {
			mem := m.runningLocked(sp.Name, netip.AddrPortFrom(sm.Addr, sm.Port))
			if mem == nil || mem.removed || sm.Health == nil {
				continue
			}
			own := mem.checks
			mem.restoreHealth(sm.Health)
			mem.checks.config, mem.checks.plan, mem.checks.monitor = own.config, own.plan, own.monitor
			if own.config == nil {
				mem.checks = own // this process's file has no check for it
			}
			m.markDirtyLocked(mem.pool)
		}
	}
}
