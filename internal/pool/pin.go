package pool

import (
	"net/netip"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// Pin keeps a member's ID from being reused until it is released.
type Pin struct {
	ID uint32
	// KnownToWorkers is set if the workers know the member. Otherwise the next view will
	// have it.
	KnownToWorkers bool

	load *balance.Load
}

// Release unpins the member.
func (h Pin) Release() { h.load.Tracked.Add(-1) }

// Pin finds and pins the member that a peer's flow leads to. If this node does not know
// the member, it is added as if it had just been removed from the file: it gets no new
// flows, and keeps the peer's for drain_timeout.
func (m *Manager) Pin(pool string, key netip.AddrPort) (Pin, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.pools[pool]
	if p == nil {
		return Pin{}, false
	}
	if p.byKey[key] == nil && !m.frozen && p.config.DrainTimeout > 0 && m.ids.available() > m.ids.limit/reservedIDDivisor {
		m.addMemberLocked(p, entry{Backend: config.Backend{Name: addressKey(key), Addr: key.Addr(), Port: key.Port()}, source: addressKey(key)}, false)
		mem := p.byKey[key]
		mem.sources, mem.removed = nil, true
		m.stopServingLocked(mem, time.Now())
		m.markDirtyLocked(p)
	}
	mem := p.byKey[key]
	if mem == nil {
		return Pin{}, false
	}
	mem.load.Tracked.Add(1)
	return Pin{mem.id, m.knownToWorkersLocked(mem), mem.load}, true
}
