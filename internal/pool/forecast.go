package pool

import (
	"cmp"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// Specs are what a pool's Pickers are built from.
type Specs struct {
	IPv4, IPv6, Tunnel balance.Spec
	// Unresolved are the DNS names whose addresses are unknown, and so left out.
	Unresolved []string
}

// Specs returns the current specs, by pool name.
func (m *Manager) Specs() map[string]Specs {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := map[string]Specs{}
	for name, p := range m.pools {
		if !p.removed {
			all[name] = p.specs()
		}
	}
	return all
}

func (p *pool) specs() Specs {
	return Specs{IPv4: p.groups[ipv4].spec, IPv6: p.groups[ipv6].spec, Tunnel: p.groups[p.tunnelGroup()].spec}
}

// Forecast is a dry run of Apply. It returns what Specs would return once the new backends
// had passed their checks and finished their slow start.
func (m *Manager) Forecast(pools []config.Pool) map[string]Specs {
	m.mu.Lock()
	defer m.mu.Unlock()
	quiet := &Manager{events: eventLog{log: zap.NewNop()}}
	all := map[string]Specs{}
	for _, settings := range pools {
		p, unresolved := m.forecastPoolLocked(settings)
		p.activateGroups()
		primaries, backups := m.candidatesLocked(p)
		for g := range p.groups {
			quiet.selectMembersLocked(p, g, primaries[g], backups[g])
			p.groups[g].spec = p.spec(g)
		}
		specs := p.specs()
		specs.Unresolved = unresolved
		all[settings.Name] = specs
	}
	return all
}

// Forecast is like Manager.Forecast, but assumes that every backend is healthy and none is
// drained.
func Forecast(pools []config.Pool) map[string]Specs { return new(Manager).Forecast(pools) }

// forecastPoolLocked builds a throwaway pool from settings, with the health of the running
// one.
func (m *Manager) forecastPoolLocked(settings config.Pool) (p *pool, unresolved []string) {
	p = newPool()
	p.config = settings
	p.config.Persistence = nil // it takes memory, and does not affect the Maglev table
	for _, backend := range settings.Backends {
		if backend.Host == "" {
			m.forecastMemberLocked(p, newEntry(backend), backend.Addr)
		}
	}
	for _, backend := range settings.Backends {
		if known := m.names.byHost[backend.Host]; known != nil {
			for _, addr := range slices.Concat(known.addrs[:]...) {
				m.forecastMemberLocked(p, newEntry(backend), addr)
			}
		} else if backend.Host != "" {
			unresolved = append(unresolved, backend.Host)
		}
	}
	return p, unresolved
}

func (m *Manager) forecastMemberLocked(p *pool, e entry, addr netip.Addr) {
	key := netip.AddrPortFrom(addr, e.Port)
	if mem := p.byKey[key]; mem != nil {
		mem.sources = append(mem.sources, e.key)
		return
	}
	mem := &member{id: uint32(len(p.members)), key: key, entry: e, sources: []string{e.key}, weightPercent: 100}
	mem.checks.state = presumedUp
	p.add(mem)

	actual := m.pools[p.config.Name]
	if actual == nil || actual.byKey[key] == nil {
		return
	}
	was := actual.byKey[key]
	mem.weightPercent = cmp.Or(was.weightPercent, 100)
	if p.config.Health != nil {
		mem.checks.state = was.checks.state
	}
	if p.config.Passive != nil {
		mem.ejection = was.ejection
	}
}
