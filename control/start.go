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
	"example.com/fwd/internal/handover"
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

// start brings everything up. What it has done, stop undoes in reverse. All
// that may fail comes before takeOver, and leaves the traffic as it was.
func (b *balancer) start(ctx context.Context) (err error) {
	if b.predecessor, err = handover.FindPredecessor(); err != nil {
		return err
	}
	b.guest = b.predecessor != nil
	source, err := config.Read(b.File)
	if err != nil {
		return err
	}
	cfg, err := source.Parse()
	if err == nil {
		cfg, err = b.subscribe(ctx, cfg)
	}
	if err != nil {
		return err
	}
	for _, step := range []func(*config.Config) error{b.claimInstance, b.openMonitor, b.prepareDataplane, b.preparePools, b.prepareAccess, b.prepareFleet, b.prepareHTTP, b.adoptFirst} {
		if err := step(cfg); err != nil {
			return err
		}
	}
	select {
	case <-b.pools.Settled():
	case <-time.After(dnsPatience):
	case <-ctx.Done():
	}
	if err := b.takeOver(); err != nil {
		return err
	}
	if b.predecessor != nil {
		b.predecessor.CloseUnused()
		b.update() // there is no way back, so a failure is retried
	} else if err := b.reconcile(); err != nil {
		return err
	}
	workers := 0
	if !b.httpOnly() {
		workers = len(b.nics.Workers)
		b.startRecording()
	}
	b.openHistory(source)
	if err := b.joinFleet(); err != nil {
		return err
	}
	b.follow()
	b.startAnnouncing()
	b.admin.Serve(commands{b})
	b.monitor.Serve()
	b.Log.Info("forwarding", zap.Int("services", len(b.cfg.Services)), zap.Int("workers", workers),
		zap.String("socket", cfg.Admin.Socket), zap.String("version", b.Version))
	b.notifyReady()
	return nil
}

// claimInstance takes the state folder and the admin socket.
func (b *balancer) claimInstance(cfg *config.Config) (err error) {
	if err := nic.CheckPrivileges(); err != nil && cfg.HasDataplane() {
		return err
	}
	if err := b.checkFixed(cfg); err != nil {
		return err
	}
	if b.admin, err = admin.Listen(cfg.Admin.Socket, b.predecessor.Take(adminFile)); err != nil {
		return err
	}
	b.bequests[adminFile] = b.admin
	b.onStop(func() { b.admin.Close(!b.guest) })
	return b.lockState(cfg.StateDir)
}

// prepareDataplane leaves the engine paused, and the programs loaded but not attached.
func (b *balancer) prepareDataplane(whole *config.Config) (err error) {
	if !whole.HasDataplane() {
		return nil
	}
	cfg := &whole.Dataplane
	if b.network, err = netwatch.Start(netwatch.Options{Interfaces: cfg.Interfaces, Refresh: cfg.NeighborRefresh, Log: b.Log}); err != nil {
		return err
	}
	b.onStop(b.network.Close)
	routes := b.network.Table()
	if err := b.openInterfaces(whole, routes.Links); err != nil {
		return err
	}
	if b.addresses, err = hostaddr.New(hostaddr.Options{Interfaces: cfg.Interfaces, Log: b.Log}); err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, func() error {
		if b.guest {
			b.addresses.Abandon()
		}
		return b.addresses.Close()
	})
	if b.tables, err = dataplane.NewTables(cfg.MaxFlows, len(b.nics.Workers)); err != nil {
		return fmt.Errorf("%w; lower dataplane.max_flows", err)
	}
	b.onStop(b.tables.Close)
	if b.tables.Cache = b.nics.Cache; b.predecessor != nil {
		b.tables.Cookies = b.predecessor.Cookies.Jar()
	}
	empty := &snapshot.Snapshot{Routes: routes, Addresses: snapshot.Builder{}.Build()}
	if b.engine, err = dataplane.NewEngine(b.tables, empty, cfg.BusyPoll); err != nil {
		return err
	}
	b.onStop(b.engine.Stop)
	b.prober, err = pathprobe.Start(b.engine)
	return err
}

func (b *balancer) preparePools(cfg *config.Config) (err error) {
	if b.pools, err = pool.New(pool.Options{StateDir: cfg.StateDir, Log: b.Log, PathProbe: b.probe}); err != nil {
		return err
	}
	b.onStop(b.pools.Close)
	if b.predecessor != nil {
		b.pools.Inherit(b.predecessor.Catalog.Pools)
	}
	if !b.httpOnly() {
		b.planner = plan.New(b.tables)
		b.inheritIDs(cfg.Packets())
	}
	return nil
}

// bindWorkers gives the workers the sockets as they now are.
func (b *balancer) bindWorkers() {
	var bindings []dataplane.Binding
	for _, w := range b.nics.Workers {
		bindings = append(bindings, dataplane.Binding{CPU: w.CPU, Sockets: w.Sockets, Ports: w.Ports})
	}
	b.engine.Bind(bindings)
}

func (b *balancer) probe(ctx context.Context, member uint32, check *config.Health) error {
	current := b.plan.Load()
	if current == nil {
		return fmt.Errorf("%w: not forwarding yet", health.ErrInconclusive)
	}
	overruns := b.engine.Overruns()
	err := b.prober.Probe(ctx, member, current.ProbePaths(member), check)
	if err != nil && ctx.Err() != nil && b.engine.Overruns() != overruns {
		return fmt.Errorf("%w: the workers are overloaded, and may have lost the answer", health.ErrInconclusive)
	}
	return err
}

func (b *balancer) onStop(cleanup func()) {
	b.cleanups = append(b.cleanups, func() error { cleanup(); return nil })
}

// stop returns cause, and whatever else goes wrong.
func (b *balancer) stop(cause error) error {
	close(b.stopped)
	if b.predecessor != nil && cause != nil {
		b.predecessor.Refuse(cause)
	}
	for _, cleanup := range slices.Backward(b.cleanups) {
		if err := cleanup(); err != nil {
			cause = errors.Join(cause, err)
		}
	}
	return cause
}
