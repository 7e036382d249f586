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

// Specs returns those in force, by pool.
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

// Forecast returns what Specs would after Apply, once new backends had passed
// their checks and their slow start. It changes nothing.
func (m *Manager) Forecast(pools []config.Pool) map[string]Specs {
	m.mu.Lock()
	defer m.mu.Unlock()
	silent := &Manager{events: eventLog{log: zap.NewNop()}}
	all := map[string]Specs{}
	for _, settings := range pools {
		p, unresolved := m.forecastPoolLocked(settings)
		p.activateGroups()
		for g := range p.groups {
			var primaries, backups []*member
			for _, mem := range p.members {
				switch {
				case !mem.in(g) || m.drainCauseLocked(mem) != "":
				case mem.entry.Backup:
					backups = append(backups, mem)
				default:
					primaries = append(primaries, mem)
				}
			}
			silent.selectMembersLocked(p, g, primaries, backups)
			p.groups[g].spec = p.spec(g)
		}
		specs := p.specs()
		specs.Unresolved = unresolved
		all[settings.Name] = specs
	}
	return all
}

// Forecast is Manager.Forecast where every backend is healthy and none is drained.
func Forecast(pools []config.Pool) map[string]Specs { return new(Manager).Forecast(pools) }

// forecastPoolLocked returns a pool that nothing else knows of, with the health of the real one.
func (m *Manager) forecastPoolLocked(settings config.Pool) (p *pool, unresolved []string) {
	p = newPool()
	p.config = settings
	p.config.Persistence = nil // it takes memory, and no slot depends on it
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
	mem := &member{id: uint32(len(p.members)), pool: p, key: key, address: addressKey(key), entry: e, sources: []string{e.key}, weightPercent: 100}
	mem.checks.state = presumedUp
	p.byKey[key], p.members = mem, append(p.members, mem)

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
