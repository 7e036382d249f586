package pool

import (
	"runtime"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool/health"
)

// HostRefusal says why this host cannot forward to an address that DNS gives. It must not wait.
type HostRefusal func(pool string, backend config.Backend) string

// Change is a configuration's pools, with all that is slow to build.
type Change struct {
	HostRefusal HostRefusal // may be set before Commit

	pools []preparedPool
}

type preparedPool struct {
	settings   config.Pool
	prober     *health.Prober
	affinities []*balance.Affinity // those that the running pool lacks
	tables     [groupCount]balance.Tables
}

// Prepare builds what Commit and the next View will need, and changes nothing. It runs beside
// the control goroutine. If a backend's health changes in between, View builds that pool's
// tables again.
func (m *Manager) Prepare(pools []config.Pool) *Change {
	c := &Change{pools: make([]preparedPool, len(pools))}
	inParallel(len(pools), max(runtime.NumCPU()-1, 1), func(i int) { c.pools[i] = m.preparePool(pools[i]) })
	return c
}

func (m *Manager) preparePool(settings config.Pool) preparedPool {
	forecast, _ := m.forecast(settings, atCommit)
	prepared := preparedPool{settings: settings}
	if settings.Health != nil {
		prepared.prober = health.NewProber(settings.Health)
	}
	pickers, kept := m.reusable(settings)
	for range forecast.affinitiesNeeded(settings) - kept {
		prepared.affinities = append(prepared.affinities, balance.NewAffinity(*settings.Persistence))
	}
	for g := range forecast.groups {
		prepared.tables[g] = balance.NewTables(forecast.groups[g].spec, pickers[g])
	}
	return prepared
}

// reusable returns the running pool's pickers, and how many of its affinity tables suit settings.
func (m *Manager) reusable(settings config.Pool) (pickers [groupCount]*balance.Picker, affinities int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.pools[settings.Name]
	if p == nil {
		return pickers, 0
	}
	for g := range p.groups {
		pickers[g] = p.groups[g].picker
	}
	if p.keepsPersistence(settings) {
		affinities = p.affinitiesNeeded(settings)
	}
	return pickers, affinities
}

func (p *pool) keepsPersistence(next config.Pool) bool {
	was, is := p.config.Persistence, next.Persistence
	return was != nil && is != nil && *was == *is
}

// affinitiesNeeded counts the affinity tables that p's active groups take under settings.
func (p *pool) affinitiesNeeded(settings config.Pool) int {
	switch families := p.groups[ipv4].active || p.groups[ipv6].active; {
	case settings.Persistence == nil:
		return 0
	case families && p.groups[bothFamilies].active:
		return 2
	}
	return 1
}

// TableSizes returns how many bytes a pool's Maglev tables and schedules take, and its tables
// for persistence. DNS names count as two IPv4 backends.
func TableSizes(settings config.Pool) (maglev, persistence int) {
	p, unresolved := new(Manager).forecast(settings, settled)
	for g := range p.groups {
		if spec := p.groups[g].spec; p.groups[g].active {
			if unresolved != nil && g != ipv6 {
				spec.Choices = append(spec.Choices, balance.Choice{Weight: 1}, balance.Choice{ID: 1, Weight: 1})
			}
			maglev += balance.TablesSize(spec)
		}
	}
	if settings.Persistence != nil {
		persistence = p.affinitiesNeeded(settings) * settings.Persistence.Size()
	}
	return maglev, persistence
}
