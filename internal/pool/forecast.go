package pool

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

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
	all := map[string]Specs{}
	for _, settings := range pools {
		p, unresolved := m.forecast(settings, settled)
		specs := p.specs()
		specs.Unresolved = unresolved
		all[settings.Name] = specs
	}
	return all
}

// horizon is the moment that a forecast is for.
type horizon int

const (
	atCommit horizon = iota
	settled          // the new backends have passed their checks and finished their slow start
)

// forecast returns a throwaway pool whose groups have their specs. It holds the lock for one
// pool only, so that the control goroutine gets its turns.
func (m *Manager) forecast(settings config.Pool, when horizon) (p *pool, unresolved []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p, unresolved = m.forecastPoolLocked(settings)
	var joining []*member
	if when == atCommit && m.applied {
		joining = slices.DeleteFunc(slices.Clone(p.members), func(mem *member) bool { return mem.state == Serving })
	}
	for _, mem := range joining {
		if mem.healthCheck() != nil && m.runningLocked(settings.Name, mem.key) == nil {
			mem.checks.state = pending
		}
	}
	p.activateGroups()
	m.rankLocked(p)
	candidates := m.candidatesLocked(p)
	quiet := &Manager{events: eventLog{log: zap.NewNop()}}
	var alreadyServing [groupCount]bool
	for g := range p.groups {
		alreadyServing[g] = quiet.selectMembersLocked(p, g, candidates[g])
	}
	for _, mem := range joining {
		mem.load = new(balance.Load)
		mem.serve(alreadyServing[mem.family()] || alreadyServing[bothFamilies], time.Now())
	}
	for g := range p.groups {
		p.groups[g].spec = p.spec(g)
	}
	return p, unresolved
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
	var previous []*source
	if running := m.pools[settings.Name]; running != nil {
		previous = running.sources
	}
	p.setSources(previous, func(s *source) *dnsName {
		if m.names.byQuery[s.query()] == nil {
			unresolved = append(unresolved, s.Host)
		}
		return m.names.byQuery[s.query()]
	})
	p.eachEntry(func(e entry) { m.forecastMemberLocked(p, e) })
	return p, unresolved
}

func (m *Manager) forecastMemberLocked(p *pool, e entry) {
	key := e.addrPort()
	if mem := p.byKey[key]; mem != nil {
		mem.sources = append(mem.sources, e.names()...)
		return
	}
	mem := &member{id: uint32(len(p.members)), key: key, entry: e, sources: e.names(), state: Draining, weightPercent: 100}
	mem.checks.state = presumedUp
	p.add(mem)

	was := m.runningLocked(p.config.Name, key)
	if was == nil {
		return
	}
	mem.state, mem.weightPercent = was.state, cmp.Or(was.weightPercent, 100)
	if mem.healthCheck() != nil {
		mem.checks.state = was.checks.state
	}
	if p.config.Passive != nil {
		mem.ejection = was.ejection
	}
}

// runningLocked returns a running pool's member, or nil.
func (m *Manager) runningLocked(pool string, key netip.AddrPort) *member {
	if p := m.pools[pool]; p != nil {
		return p.byKey[key]
	}
	return nil
}
