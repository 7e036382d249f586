package pool

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

func (m *Manager) probeForLocked(mem *member) health.Probe {
	check := mem.checks.config
	if check.Type == config.HealthPath {
		return m.pathProbe(mem.id, check)
	}
	port := cmp.Or(check.Port, mem.key.Port(), check.ServicePort)
	if port == 0 {
		return unsendable("no port to check: set health.port")
	}
	return mem.pool.prober.For(health.Target{Addr: netip.AddrPortFrom(mem.key.Addr(), port), Host: mem.entry.Host})
}

func (m *Manager) pathProbe(id uint32, check *config.Health) health.Probe {
	if m.options.PathProbe == nil {
		return unsendable("there is no forwarding path to probe")
	}
	return func(ctx context.Context) error { return m.options.PathProbe(ctx, id, check) }
}

func unsendable(why string) health.Probe {
	return func(context.Context) error { return fmt.Errorf("%w: %s", health.ErrInconclusive, why) }
}

// confirmationLocked returns the probe that tests whether mem fails its clients.
func (m *Manager) confirmationLocked(mem *member) health.Probe { return m.pathProbe(mem.id, nil) }
