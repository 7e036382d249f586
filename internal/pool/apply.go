package pool

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/wire/quiclb"
)

// One ID in this many is kept from DNS: as many as a file can list.
const reservedShare = maxMembers / config.MaxBackends

// Apply makes these the configured pools. It never waits on the network.
func (m *Manager) Apply(pools []config.Pool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, p := range m.pools {
		p.removed, p.entries = true, nil
	}
	for _, settings := range pools {
		p := m.pools[settings.Name]
		if p == nil {
			p = newPool()
			m.pools[settings.Name] = p
		}
		p.configure(settings)
	}
	m.watchNames()
	if m.drains.follow(m.pools) {
		if err := m.drains.save(); err != nil {
			m.log.Warn("cannot update the saved drains", zap.Error(err))
		}
	}
	for _, p := range m.pools {
		p.unreconciled = true
		m.evaluate(p, now)
		m.touch(p)
	}
	m.applied, m.names.inherited = true, nil
	m.settle()
}

func newPool() *pool {
	return &pool{byKey: map[netip.AddrPort]*member{}, firstAnswers: map[string]bool{}}
}

func (p *pool) configure(settings config.Pool) {
	if was, is := p.config.Persistence, settings.Persistence; was == nil || is == nil || *was != *is {
		p.familyAffinity, p.tunnelAffinity = nil, nil
	}
	p.config, p.removed, p.prober = settings, false, nil
	if settings.Health != nil {
		p.prober = health.NewProber(settings.Health)
	}
	p.entries = make([]entry, len(settings.Backends))
	for i, backend := range settings.Backends {
		p.entries[i] = newEntry(backend)
	}
}

// reconcile brings p's members in line with its entries and their DNS answers.
func (m *Manager) reconcile(p *pool) {
	for _, mem := range p.members {
		mem.sources = mem.sources[:0]
	}
	wasShort := p.short
	p.short, p.unreconciled = false, false
	// Written addresses go first: they outrank a name that yields the same one.
	for _, e := range p.entries {
		if e.Host == "" {
			m.admit(p, e, e.Addr, !m.applied)
		}
	}
	resolving := false
	for _, e := range p.entries {
		if e.Host != "" {
			n := m.names.byHost[e.Host]
			resolving = resolving || !n.tried
			for _, addr := range slices.Concat(n.addrs[:]...) {
				m.admit(p, e, addr, p.firstAnswers[e.Host])
			}
		}
	}
	if p.short && !wasShort {
		m.log.Warn("backends are left out", zap.String("pool", p.config.Name), zap.String("reason", m.noRoom()))
	}
	clear(p.firstAnswers)
	m.retireUnlisted(p, resolving)
}

func (m *Manager) admit(p *pool, e entry, addr netip.Addr, initial bool) {
	key := netip.AddrPortFrom(addr, e.Port)
	mem := p.byKey[key]
	if mem == nil {
		if m.ids.available() <= m.reserve(e) {
			p.short = true
			return
		}
		mem = &member{
			id: m.ids.take(), pool: p, key: key, address: addressKey(key),
			load: new(balance.Load), initial: initial, fate: Draining,
		}
		if !initial {
			mem.checks.verdict = awaited
		}
		p.byKey[key] = mem
		p.members = append(p.members, mem)
	}
	if mem.sources = append(mem.sources, e.key); len(mem.sources) == 1 {
		mem.entry, mem.removed = e, false
		m.planChecks(mem)
	}
}

// reserve is how many IDs an entry must leave free: DNS answers may not take
// the room that the file's own addresses need.
func (m *Manager) reserve(e entry) int {
	if e.Host == "" {
		return 0
	}
	return m.ids.limit / reservedShare
}

func (m *Manager) noRoom() string {
	return fmt.Sprintf("fwd holds at most %d backend addresses, draining ones included, and takes none from DNS beyond %d",
		m.ids.limit, m.ids.limit-m.ids.limit/reservedShare)
}

// retireUnlisted starts the drain of members that no entry yields. While a new
// name is being looked up, they go on serving if nobody else could.
func (m *Manager) retireUnlisted(p *pool, resolving bool) {
	var covered [2]bool
	for _, mem := range p.members {
		if len(mem.sources) > 0 && m.drainCause(mem) == "" && mem.checks.verdict != down {
			covered[mem.family()] = true
		}
	}
	for _, mem := range p.members {
		holdOn := resolving && !covered[mem.family()] && mem.fate == Serving
		if len(mem.sources) == 0 && !holdOn {
			mem.removed = true
		}
	}
}

// reap notes the drains that have finished, and forgets the removed members
// that have no flows and can get none.
func (m *Manager) reap(p *pool, now time.Time) {
	if !p.leaving {
		return
	}
	p.members = slices.DeleteFunc(p.members, func(mem *member) bool {
		if mem.state == stateDraining {
			m.noteState(mem, now)
		}
		if !mem.removed || !m.outOfReach(mem) {
			return false
		}
		if _, tracked := mem.load.Flows(); tracked > 0 {
			return false
		}
		if mem.published.ServerID.Len() != 0 {
			// A connection ID can still lead here, until the workers have a view without it.
			mem.entry.ServerID, mem.stoppedIn = quiclb.ServerID{}, 0
			m.touch(p)
			return false
		}
		// Probes go by ID, and this one will be somebody else's.
		mem.stopChecks()
		if abandon := mem.ejection.abandon; abandon != nil {
			abandon()
		}
		delete(p.byKey, mem.key)
		m.ids.released = append(m.ids.released, mem.id)
		m.touch(p)
		return true
	})
}

// outOfReach reports whether no worker can give mem a new flow.
func (m *Manager) outOfReach(mem *member) bool {
	return mem.fate != Serving && mem.stoppedIn != 0 && mem.stoppedIn <= m.adopted
}
