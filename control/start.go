package control

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/health"
	"example.com/fwd/internal/hostaddr"
	"example.com/fwd/internal/netwatch"
	"example.com/fwd/internal/nic"
	"example.com/fwd/internal/pathprobe"
	"example.com/fwd/internal/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/snapshot"
)

// dnsPatience is how long the start waits for backends' names, rather than
// refuse their first clients.
const dnsPatience = 3 * time.Second

// start brings everything up. What it has done, stop undoes in reverse.
func (b *balancer) start(ctx context.Context) error {
	cfg, err := config.Load(b.File)
	if err != nil {
		return err
	}
	if err := nic.CheckPrivileges(); err != nil {
		return err
	}
	server, err := admin.Listen(cfg.Admin.Socket)
	if err != nil {
		return err
	}
	b.onStop(server.Close)
	if err := b.startDataplane(&cfg.Dataplane); err != nil {
		return err
	}
	if b.addresses, err = hostaddr.New(hostaddr.Options{Interfaces: cfg.Dataplane.Interfaces, Log: b.Log}); err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, b.addresses.Close)
	if b.pools, err = pool.New(pool.Options{StateDir: cfg.StateDir, Log: b.Log, PathProbe: b.probe}); err != nil {
		return err
	}
	b.onStop(b.pools.Close)
	b.planner = plan.New(b.tables)
	if err := b.adopt(cfg); err != nil {
		return err
	}
	select {
	case <-b.pools.Settled():
	case <-time.After(dnsPatience):
	case <-ctx.Done():
	}
	if err := b.reconcile(); err != nil {
		return err
	}
	server.Serve(commands{b})
	b.Log.Info("forwarding", zap.Int("services", len(cfg.Services)), zap.Int("workers", len(b.nics.Workers)),
		zap.String("socket", cfg.Admin.Socket), zap.String("version", b.Version))
	return nil
}

// startDataplane leaves the workers running, with nothing steered to them.
func (b *balancer) startDataplane(cfg *config.Dataplane) (err error) {
	if b.network, err = netwatch.Start(netwatch.Options{Interfaces: cfg.Interfaces, Refresh: cfg.NeighborRefresh, Log: b.Log}); err != nil {
		return err
	}
	b.onStop(b.network.Close)
	routes := b.network.Table()
	if b.nics, err = nic.Open(cfg, routes.Links, b.Log); err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, b.nics.Close)
	if b.tables, err = dataplane.NewTables(cfg.MaxFlows, len(b.nics.Workers)); err != nil {
		return fmt.Errorf("%w; lower dataplane.max_flows", err)
	}
	b.onStop(b.tables.Close)
	b.tables.Cache = b.nics.Cache
	var bindings []dataplane.Binding
	for _, w := range b.nics.Workers {
		bindings = append(bindings, dataplane.Binding{CPU: w.CPU, Sockets: w.Sockets, Ports: w.Ports})
	}
	empty := &snapshot.Snapshot{Routes: routes, Addresses: snapshot.Builder{}.Build()}
	if b.engine, err = dataplane.Start(b.tables, bindings, empty, cfg.BusyPoll); err != nil {
		return err
	}
	b.onStop(b.engine.Stop)
	b.prober, err = pathprobe.Start(b.engine)
	return err
}

func (b *balancer) probe(ctx context.Context, member uint32, check *config.Health) error {
	current := b.plan.Load()
	if current == nil {
		return fmt.Errorf("%w: not forwarding yet", health.ErrInconclusive)
	}
	return b.prober.Probe(ctx, member, current.ProbePaths(member), check)
}

func (b *balancer) onStop(cleanup func()) {
	b.cleanups = append(b.cleanups, func() error { cleanup(); return nil })
}

// stop returns cause, and whatever else goes wrong.
func (b *balancer) stop(cause error) error {
	close(b.stopped)
	for _, cleanup := range slices.Backward(b.cleanups) {
		if err := cleanup(); err != nil {
			cause = errors.Join(cause, err)
		}
	}
	return cause
}
