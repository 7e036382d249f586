// Package simulate runs the real configuration parser, planner and pipelines on a
// simulated host, with a clock that the caller advances. It needs no privileges.
// Start reading at New in simulate.go; network.go draws the host.
package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// ephemeralPorts is Linux's default range.
var ephemeralPorts = plan.PortRange{First: 32768, Last: 60999}

// Options say what to simulate.
type Options struct {
	// Config is the text of a configuration file, whose interfaces are ignored. It
	// must have no health checks or DNS names, which would use the real network.
	Config  string
	Network Network
	Workers int // 0: one
	Cache   *flowcache.Cache
	// Pools and Services are inherited from an earlier process.
	Pools    pool.Saved
	Services plan.Saved
	Now      time.Duration // 0: an hour

	knownPools []config.Pool
}

// Balancer is a control plane and its tables. It is not safe for concurrent use,
// and Reload must not run while a Worker does.
type Balancer struct {
	*dataplane.Tables
	workerio.Counters
	Snapshot *snapshot.Snapshot
	// Now is the time that workers see.
	Now time.Duration
	// OnSwap, if set, is called after each snapshot of a change is published. The
	// call stands for the time in which real workers could be using either Snapshot
	// or the older one.
	OnSwap func(older *snapshot.Snapshot)
	// Engine, if set, is given each change as well.
	Engine *dataplane.Engine

	network    Network
	restoring  bool // the pools must keep their members until the flows are back
	routes     *fib.Table
	plan       *plan.Plan
	knownPools []config.Pool // of every configuration so far
	access     *acl.Manager
	cfg        *config.Config
	pools      *pool.Manager
	planner    *plan.Planner
}

// New returns a balancer without workers. Make each with Worker, or with Pipeline
// followed by Begin(Snapshot, Now).
func New(options Options) (*Balancer, error) {
	cfg, err := parse(options.Config)
	if err != nil {
		return nil, err
	}
	b := &Balancer{network: options.Network, knownPools: options.knownPools, restoring: options.Pools.Pools != nil, Now: cmp.Or(options.Now, time.Hour)}
	b.Tables, err = dataplane.NewTables(cfg.Dataplane.MaxFlows, max(options.Workers, 1))
	if err != nil {
		return nil, err
	}
	b.Cache, b.Counters = options.Cache, b.Counts()
	b.planner = plan.New(b.Counters)
	b.access, b.pools = acl.NewManager(nil), pool.New(pool.Options{})
	b.pools.Inherit(options.Pools)
	b.planner.Inherit(options.Services)
	if err := b.apply(cfg); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Close frees everything. No worker may run afterwards.
func (b *Balancer) Close() {
	b.pools.Close()
	b.Tables.Close()
}

// Reload applies another configuration.
func (b *Balancer) Reload(text string) error {
	cfg, err := parse(text)
	if err != nil {
		return err
	}
	return b.apply(cfg)
}

// Block does what `fwd block` does.
func (b *Balancer) Block(prefix netip.Prefix) error {
	if _, err := b.access.Block(orders.Block, prefix, 0, time.Now()); err != nil {
		return err
	}
	return b.apply(b.cfg)
}

var errRealNetwork = errors.New("health checks and DNS names would use the real network; leave them out")

func parse(text string) (*config.Config, error) {
	cfg, err := config.Parse("simulated.yaml", []byte(text))
	if err != nil {
		return nil, err
	}
	for _, p := range cfg.Pools {
		if p.Health != nil || slices.ContainsFunc(p.Backends, func(b config.Backend) bool { return b.Host != "" }) {
			return nil, fmt.Errorf("pool %s: %w", p.Name, errRealNetwork)
		}
	}
	return cfg, nil
}

func (b *Balancer) apply(cfg *config.Config) error {
	b.knownPools = append(b.knownPools, cfg.Pools...)
	b.routes = b.network.routes(b.knownPools)
	if err := plan.Check(cfg, b.routes, ephemeralPorts); err != nil {
		return err
	}
	b.planner.Configure(cfg, ephemeralPorts, b.wallClock())
	b.cfg = cfg
	b.access.Configure(cfg.Access)
	b.planner.SetPolicy(b.access.Policy())
	b.pools.Apply(cfg.Pools)
	b.reconcile()
	return nil
}

// wallClock follows Now. The pools' own deadlines keep the real time.
func (b *Balancer) wallClock() time.Time { return clockOrigin.Add(b.Now) }

var clockOrigin = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func (b *Balancer) reconcile() {
	view := b.pools.View()
	b.plan = b.planner.Build(view, b.routes, b.wallClock())
	b.publish(b.plan.Snapshot)
	if !b.restoring {
		b.pools.Adopted(view)
	}
	b.restoring = false
}

// Tick does what the control plane does from time to time, given all the flows.
func (b *Balancer) Tick(flows []flowrecord.Record) {
	if search := plan.NewStraySearch(b.plan); search != nil {
		_ = search.Visit(flows) // it never fails
		b.planner.Settle(search)
	}
	if b.planner.Due(b.wallClock()) {
		b.reconcile()
	}
}

// Save returns what a later process inherits.
func (b *Balancer) Save() Options {
	return Options{Pools: b.pools.Save(true), Services: b.plan.Save(), Now: b.Now, knownPools: b.knownPools}
}

// publish goes through the same snapshots as Engine.Publish.
func (b *Balancer) publish(next *snapshot.Snapshot) {
	if b.Engine != nil {
		b.Engine.Publish(next)
	} else {
		b.Offload(next, b.Now)
		b.ServeOffload()
	}
	if b.Snapshot == nil {
		b.Snapshot = next
		return
	}
	for _, step := range []*snapshot.Snapshot{b.Snapshot.Transitional(next), next} {
		older := b.Snapshot
		b.Snapshot = step
		if b.OnSwap != nil {
			b.OnSwap(older)
		}
	}
}
