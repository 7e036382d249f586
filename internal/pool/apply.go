package pool

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/quiclb"
)

// One member ID in reservedIDDivisor is reserved for literal addresses, and not given to
// DNS answers. That is as many as a file can list.
const reservedIDDivisor = maxMembers / config.MaxBackends

// Apply is Prepare and Commit in one.
func (m *Manager) Apply(pools []config.Pool) { m.Commit(m.Prepare(pools)) }

// Commit replaces the configured pools. It never waits for the network.
func (m *Manager) Commit(c *Change) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, p := range m.pools {
		p.removed = true
	}
	for i := range c.pools {
		name := c.pools[i].settings.Name
		p := m.pools[name]
		if p == nil {
			p = newPool()
			m.pools[name] = p
		}
		p.hostRefusal = c.HostRefusal
		m.configureLocked(p, &c.pools[i])
	}
	for _, p := range m.pools {
		if p.removed {
			p.sources = nil
		}
	}
	m.watchNamesLocked()
	m.pruneDrainsLocked()
	m.pruneHoldsLocked()
	for _, p := range m.pools {
		p.needsReconcile = true
		m.evaluateLocked(p, now)
		m.markDirtyLocked(p)
	}
	m.applied, m.names.inherited = true, nil
	m.checkResolvedLocked()
}

func newPool() *pool {
	return &pool{byKey: map[netip.AddrPort]*member{}, initialSources: map[string]bool{}}
}

func (m *Manager) configureLocked(p *pool, prepared *preparedPool) {
	p.affinity, p.prober = prepared.affinity.finish(), prepared.prober
	p.config, p.removed = prepared.settings, false
	p.setSources(p.sources, m.nameOfLocked)
	for g := range p.groups {
		p.groups[g].prepared = new(prepared.tables[g])
	}
}

// setSources makes a source of each backend in p's settings.
func (p *pool) setSources(previous []*source, nameOf func(*source) *dnsName) {
	byKey := map[string]*source{}
	for _, s := range previous {
		if s.Host != "" {
			byKey[s.key] = s
		}
	}
	p.sources, p.edits = make([]*source, len(p.config.Backends)), map[string]config.Edit{}
	for i, backend := range p.config.Backends {
		s := newSource(backend)
		p.sources[i] = s
		if s.Host != "" {
			s.name = nameOf(s)
			p.carryOver(s, byKey[s.key])
		}
	}
	for _, edit := range p.config.Edits {
		p.edits[edit.Backend] = edit
	}
}

// reconcileLocked brings p's members in line with what its sources yield.
func (m *Manager) reconcileLocked(p *pool) {
	for _, mem := range p.members {
		mem.sources = mem.sources[:0]
	}
	wasOutOfIDs := p.outOfIDs
	p.outOfIDs, p.needsReconcile = false, false
	p.eachEntry(func(e entry) { m.addMemberLocked(p, e, !m.applied || p.initialSources[e.source]) })
	if p.outOfIDs && !wasOutOfIDs {
		m.log.Warn("backends are left out", zap.String("pool", p.config.Name), zap.String("reason", m.noRoomReason()))
	}
	clear(p.initialSources)
	m.retireUnlistedLocked(p, slices.ContainsFunc(p.sources, (*source).resolving))
}

// addMemberLocked notes that a source yields e, and creates the member if it is new and
// an ID is free.
func (m *Manager) addMemberLocked(p *pool, e entry, initial bool) {
	key := e.addrPort()
	mem := p.byKey[key]
	if mem == nil {
		if m.ids.available() <= m.reserveLocked(e) {
			p.outOfIDs = true
			return
		}
		mem = &member{id: m.ids.take(), key: key, load: new(balance.Load), initial: initial, state: Draining}
		if !initial {
			mem.checks.state = pending
		}
		p.add(mem)
	}
	first := len(mem.sources) == 0
	mem.sources = append(mem.sources, e.names()...)
	if first {
		mem.joining = mem.status == "" || mem.removed || mem.entry.source != e.source
		mem.entry, mem.removed = e, false
		if mem.status == "" {
			m.recallLocked(mem)
		}
		m.planChecksLocked(mem)
	}
}

// reserveLocked returns how many IDs an entry must leave free, so that DNS answers cannot
// crowd out the file's literal addresses.
func (m *Manager) reserveLocked(e entry) int {
	if e.Host == "" {
		return 0
	}
	return m.ids.limit / reservedIDDivisor
}

func (m *Manager) noRoomReason() string {
	return fmt.Sprintf("fwd holds at most %d backend addresses, draining ones included, and takes none from DNS beyond %d",
		m.ids.limit, m.ids.limit-m.ids.limit/reservedIDDivisor)
}

// retireUnlistedLocked starts draining the members that no entry yields any more. While a
// new name is being resolved, they keep serving if no other member of their family can.
func (m *Manager) retireUnlistedLocked(p *pool, resolving bool) {
	var covered [2]bool
	for _, mem := range p.members {
		if len(mem.sources) > 0 && m.drainCauseLocked(mem) == "" && mem.checks.state != down {
			covered[mem.family()] = true
		}
	}
	for _, mem := range p.members {
		keepServing := resolving && !covered[mem.family()] && mem.state == Serving
		if len(mem.sources) == 0 && !keepServing {
			mem.removed = true
		}
	}
}

// reapLocked updates the status of finished drains, and deletes the removed members that
// have no flows and can get none.
func (m *Manager) reapLocked(p *pool, now time.Time) {
	if !p.hasDraining {
		return
	}
	p.members = slices.DeleteFunc(p.members, func(mem *member) bool {
		if mem.status == statusDraining {
			m.updateStatusLocked(mem, now)
		}
		if !mem.removed || !m.stoppedEverywhereLocked(mem) {
			return false
		}
		if _, tracked := mem.load.Flows(); tracked > 0 || mem.load.Untracked.Load() {
			return false
		}
		if closed := m.closeHomeLocked(mem); !closed {
			return false
		}
		if mem.published.ServerID.Len() != 0 {
			// A QUIC connection ID can still lead here, until the workers have a view
			// without the server ID.
			mem.entry.ServerID, mem.stoppedIn = quiclb.ServerID{}, 0
			m.markDirtyLocked(p)
			return false
		}
		// Probes address a member by its ID, which is about to be reused.
		mem.stopChecks()
		if cancelConfirm := mem.ejection.cancelConfirm; cancelConfirm != nil {
			cancelConfirm()
		}
		delete(p.byKey, mem.key)
		m.ids.quarantined = append(m.ids.quarantined, quarantinedID{mem.id, m.view.generation + 1})
		m.markDirtyLocked(p)
		return true
	})
}

// stoppedOnWorkersLocked reports whether every worker has stopped giving mem new flows.
func (m *Manager) stoppedOnWorkersLocked(mem *member) bool {
	return mem.state != Serving && mem.stoppedIn != 0 && mem.stoppedIn <= m.adopted
}
