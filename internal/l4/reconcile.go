package l4

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
)

func (t *tier) Configure(cfg *config.Config) {
	t.cfg = cfg
	t.addresses.conflicts.Configure(cfg)
	t.planner.Configure(cfg.PacketTier(), ephemeralPorts(), time.Now())
	t.network.SetRefresh(cfg.Dataplane.NeighborRefresh)
}

// Reconcile widens the steering rules before a new flow or address can attract traffic, and
// narrows them only afterwards. Otherwise the kernel would get that traffic, and answer it.
func (t *tier) Reconcile(view *pool.View, policy *acl.Policy) error {
	routes := t.network.Table()
	t.planner.SetPolicy(policy)
	next := t.build(view, routes)
	var err error
	if next.HostState != t.installed {
		t.network.SetBackends(next.HostState.Backends)
		err = t.nics.Steering.Extend(next.HostState.Claims)
	}
	t.noteSteering(err)
	t.engine.Publish(next.Snapshot)
	if t.engine.LeftOut() > t.leftOut {
		t.Log.Warn("the XDP program has no room for some listeners, so the workers carry their floods and untracked traffic", zap.Int("listeners", t.engine.LeftOut()))
	}
	t.leftOut = t.engine.LeftOut()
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

func (t *tier) build(view *pool.View, routes *fib.Table) *plan.Plan {
	withheld := t.addresses.conflicts.Withheld(t.cfg.Dataplane.SNAT)
	t.planner.SetWithheld(slices.SortedFunc(maps.Keys(withheld), netip.Addr.Compare))
	next := t.planner.Build(view, routes, time.Now())
	if next.HistoryFault != nil {
		t.Log.Warn("connections without a flow may move to other backends", zap.Error(next.HistoryFault))
	}
	return next
}

// catalogChanged reports whether the stored catalog must be rewritten. The MACs count because
// startup uses them to recognise this host's files.
func catalogChanged(previous, next *plan.Plan) bool {
	sameMAC := func(a, b fib.Link) bool { return a.MAC == b.MAC }
	return previous.HostState != next.HostState || !previous.SameHistories(next) ||
		!slices.EqualFunc(previous.Snapshot.Routes.Links, next.Snapshot.Routes.Links, sameMAC)
}

// install has the addresses follow a state, and narrows the steering rules once they have.
func (t *tier) install(state *plan.HostState) error {
	held, err := t.addresses.request(state)
	if err != nil || !held || state == t.installed {
		return err
	}
	if err := t.nics.Steering.Set(state.Claims); err != nil {
		return err
	}
	t.installed = state
	return nil
}

func (t *tier) AwaitAddresses() { t.addresses.await() }

func (t *tier) RoutesChanged() <-chan struct{} { return t.network.Changed() }
func (t *tier) NeedsReconcile(now time.Time) bool {
	return t.planner.Due(now) || t.engine.NeedsPublish()
}
