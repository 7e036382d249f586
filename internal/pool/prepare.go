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
	settings config.Pool
	prober   *health.Prober
	affinity preparedAffinity
	tables   [groupCount]balance.Tables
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
	prepared.affinity = m.prepareAffinity(settings)
	pickers := m.runningPickers(settings.Name)
	for g := range forecast.groups {
		prepared.tables[g] = balance.NewTables(forecast.groups[g].spec, pickers[g])
	}
	return prepared
}

func (m *Manager) runningPickers(name string) (pickers [groupCount]*balance.Picker) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.pools[name]; p != nil {
		for g := range p.groups {
			pickers[g] = p.groups[g].picker
		}
	}
	return pickers
}

// TableSizes returns how many bytes a pool's Maglev tables and schedules take, and its table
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
		persistence = settings.Persistence.Size()
	}
	return maglev, persistence
}
