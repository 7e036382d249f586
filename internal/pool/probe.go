package pool

import (
	"context"
	"fmt"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

func (m *Manager) probeForLocked(mem *member) health.Probe {
	check := mem.checks.config
	if check.Type == config.HealthPath {
		return m.pathProbe(mem.id, check)
	}
	return mem.pool.prober.For(mem.key, mem.entry.Host)
}

func (m *Manager) pathProbe(id uint32, check *config.Health) health.Probe {
	if m.options.PathProbe == nil {
		return func(context.Context) error {
			return fmt.Errorf("%w: there is no forwarding path to probe", health.ErrInconclusive)
		}
	}
	return func(ctx context.Context) error { return m.options.PathProbe(ctx, id, check) }
}

// confirmationLocked returns the probe that tests whether mem fails its clients.
func (m *Manager) confirmationLocked(mem *member) health.Probe { return m.pathProbe(mem.id, nil) }
