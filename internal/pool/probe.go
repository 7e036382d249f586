package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

func (m *Manager) probeForLocked(mem *member) health.Probe {
	check := mem.checks.config
	var probe, atOpenPort health.Probe
	if check.Type == config.HealthPath {
		strict := *check
		strict.RangesOpen = true
		probe, atOpenPort = m.pathProbe(mem.id, check), m.pathProbe(mem.id, &strict)
	} else {
		probe = mem.pool.prober.For(mem.key, mem.entry.Host)
		atOpenPort = mem.pool.prober.For(netip.AddrPortFrom(mem.key.Addr(), check.ServicePort), mem.entry.Host)
	}
	if check.ServicePortInRange && len(check.Ports) == 0 && mem.key.Port() == 0 && !check.SilencePasses {
		return mem.rangePort.Probe(check.ServicePort, atOpenPort, probe)
	}
	mem.rangePort.Store(0)
	return probe
}

// compareRangePorts expects a range's first port of all members, if at least half keep it open.
func (p *pool) compareRangePorts() {
	if check := p.config.Health; check == nil || !check.ServicePortInRange {
		return
	}
	if 2*count(p.members, func(mem *member) bool { return mem.rangePort.AlwaysOpen() }) >= len(p.members) {
		for _, mem := range p.members {
			mem.rangePort.FollowPeers()
		}
	}
}

func (m *Manager) pathProbe(id uint32, check *config.Health) health.Probe {
	if m.options.PathProbe == nil {
		return func(context.Context) error {
			return fmt.Errorf("%w: there is no forwarding path to probe", health.ErrInconclusive)
		}
	}
	return func(ctx context.Context) error { return m.options.PathProbe(ctx, id, check) }
}

// confirmationLocked returns the probe that tests whether mem fails its clients. Without a forwarding
// path, it connects as the HTTP tier would.
func (m *Manager) confirmationLocked(mem *member) health.Probe {
	byPath, settings := m.pathProbe(mem.id, nil), &mem.pool.config
	if !settings.Proxied() {
		return byPath
	}
	connect := health.Connect(netip.AddrPortFrom(mem.key.Addr(), cmp.Or(mem.key.Port(), settings.ProxyPort())))
	return func(ctx context.Context) error {
		if err := byPath(ctx); !errors.Is(err, health.ErrInconclusive) || ctx.Err() != nil {
			return err
		}
		return connect(ctx)
	}
}
