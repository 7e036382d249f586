package l4

import (
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/host"
)

func (t *tier) CheckConfig(cfg *config.Config) error {
	if t.plan.Load() != nil { // at startup Open has only just read the routes
		if err := t.network.Sync(); err != nil {
			return err
		}
	}
	if err := t.planner.Check(cfg.PacketTier(), t.network.Table(), ephemeralPorts()); err != nil {
		return err
	}
	if size, memory := t.tables.Flows.Size(usesNAT(cfg)), host.Memory(); size > memory {
		return fmt.Errorf("%d flows take %d MiB and the host has %d; lower dataplane.max_flows", cfg.Dataplane.MaxFlows, size>>20, memory>>20)
	}
	return nil
}

// Prepare commits the flow table's memory now, so that it is not faulted in during a flood.
func (t *tier) Prepare(cfg *config.Config) error {
	if err := t.CheckConfig(cfg); err != nil {
		return err
	}
	if translated := usesNAT(cfg); !t.flowsCommitted || translated && !t.translationsCommitted {
		// Pages are placed on the NUMA node of the CPU that first touches them.
		if err := host.OnCPUs(t.nics.CPUs, func() error { return t.tables.Flows.Commit(translated) }); err != nil {
			return fmt.Errorf("flow table: %w; lower dataplane.max_flows", err)
		}
		t.flowsCommitted, t.translationsCommitted = true, translated
	}
	return nil
}

func (t *tier) Configure(cfg *config.Config) {
	t.cfg = cfg
	t.planner.Configure(cfg.PacketTier(), ephemeralPorts(), time.Now())
	t.network.SetRefresh(cfg.Dataplane.NeighborRefresh)
}

// Reconcile widens the steering rules before a new flow or address can attract traffic, and
// narrows them only afterwards. Otherwise the kernel would get that traffic, and answer it.
func (t *tier) Reconcile(view *pool.View, policy *acl.Policy) error {
	routes := t.network.Table()
	t.planner.SetPolicy(policy)
	next := t.planner.Build(view, routes, time.Now())
	var err error
	if next.HostState != t.installed {
		t.network.SetBackends(next.HostState.Backends)
		err = t.nics.Steering.Extend(next.HostState.Claims)
	}
	t.engine.Publish(next.Snapshot)
	previous := t.plan.Swap(next)
	if t.mirror != nil && catalogChanged(previous, next) {
		t.mirror.SetCatalog(t.catalog)
	}
	t.pools.Adopted(view)
	if err != nil {
		return err
	}
	if !t.nics.Status().Steers(routes.Links) {
		return nil // a link is new; the nic package triggers a reconcile once it is steered
	}
	return t.install(next.HostState)
}

// catalogChanged reports whether the stored catalog must be rewritten. The MACs count because
// startup uses them to recognise this host's files.
func catalogChanged(previous, next *plan.Plan) bool {
	sameMAC := func(a, b fib.Link) bool { return a.MAC == b.MAC }
	return previous.HostState != next.HostState || !slices.EqualFunc(previous.Snapshot.Routes.Links, next.Snapshot.Routes.Links, sameMAC)
}

func (t *tier) install(state *plan.HostState) error {
	if state == t.installed {
		return t.addresses.Restore()
	}
	if err := t.addresses.Set(state.Addresses); err != nil {
		return err
	}
	if err := t.nics.Steering.Set(state.Claims); err != nil {
		return err
	}
	t.installed = state
	return nil
}

func (t *tier) RoutesChanged() <-chan struct{}    { return t.network.Changed() }
func (t *tier) NeedsReconcile(now time.Time) bool { return t.planner.Due(now) }

func ephemeralPorts() (ports plan.PortRange) {
	ports.First, ports.Last = host.EphemeralPorts()
	return ports
}

func usesNAT(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Services, func(s config.Service) bool { return s.Mode.IsNAT() })
}
