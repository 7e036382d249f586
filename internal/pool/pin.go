package pool

import (
	"net/netip"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// Hold keeps a member's ID from passing to another until it is released.
type Hold struct {
	ID uint32
	// Placed is set if the workers know the member. Otherwise the next view has it.
	Placed bool

	load *balance.Load
}

// Release ends the hold.
func (h Hold) Release() { h.load.Tracked.Add(-1) }

// Hold finds the member that a peer's flow leads to. One that this node has
// forgotten, or has yet to hear of, joins the pool as if it had just been
// removed: it gets no new flows, and keeps the peer's for drain_timeout.
func (m *Manager) Hold(pool string, key netip.AddrPort) (Hold, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.pools[pool]
	if p == nil {
		return Hold{}, false
	}
	if p.byKey[key] == nil && p.config.DrainTimeout > 0 && m.ids.available() > m.ids.limit/reservedIDDivisor {
		m.addMemberLocked(p, newEntry(config.Backend{Name: addressKey(key), Addr: key.Addr(), Port: key.Port()}), key.Addr(), false)
		mem := p.byKey[key]
		mem.sources, mem.removed = nil, true
		m.stopServingLocked(mem, time.Now())
		m.markDirtyLocked(p)
	}
	mem := p.byKey[key]
	if mem == nil {
		return Hold{}, false
	}
	mem.load.Tracked.Add(1)
	return Hold{mem.id, m.knownToWorkersLocked(mem), mem.load}, true
}
