package control

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l7"
	"example.com/fwd/internal/ops/command"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/ops/history"
	"example.com/fwd/internal/ops/metrics"
	"example.com/fwd/internal/ops/monitor"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/xdp/nic"
)

// dnsTimeout is how long the start waits for backends' names to resolve. Without the wait,
// their first clients would be refused.
const dnsTimeout = 3 * time.Second

// The names under which a successor inherits these open files.
const (
	adminFile    = "admin"
	lockFile     = "state_dir"
	monitorFile  = "monitor"
	fleetTCPFile = "fleet_tcp"
	fleetUDPFile = "fleet_udp"
)

// start brings up every component, and stop closes them in reverse order. The steps that
// may fail come before takeOver, so that a failed start does not disturb traffic.
func (b *balancer) start(ctx context.Context) error {
	start := time.Now()
	source, cfg, err := b.readStartupConfig(ctx)
	if err != nil {
		return err
	}
	for _, step := range []func(*config.Config) error{b.openAdminSocket, b.lockStateDir, b.openMonitor, b.checkMemoryAtStart} {
		if err := step(cfg); err != nil {
			return err
		}
	}
	b.inheritVerdict(cfg)
	if err := b.startComponents(ctx, source, cfg); err != nil {
		return err
	}
	b.startSavingVerdict(cfg)
	b.commands = command.New(b.Components, b, b, b.options.Version, start)
	b.admin.Serve(b.commands)
	b.monitor.Serve()
	b.Log.Info("forwarding", zap.Int("services", len(b.cfg.Services)), zap.Int("workers", b.Packets.Workers()),
		zap.String("socket", cfg.Admin.Socket), zap.String("version", b.options.Version))
	b.supervisor.ready()
	return nil
}

// startComponents is the part of the start that the fleet's simulation runs too.
func (b *balancer) startComponents(ctx context.Context, source config.Source, cfg *config.Config) error {
	port, err := b.listenForFleet(cfg)
	if err != nil {
		return err
	}
	if err := b.openComponents(cfg); err != nil {
		return err
	}
	joinFleet, err := b.prepareFleet(cfg, port)
	if err != nil {
		return err
	}
	if b.Etcd == nil {
		err = b.configureWithEdits(cfg)
	} else {
		err = b.configureFromEtcd(ctx, cfg)
	}
	if err != nil {
		return err
	}
	if err := b.takeOver(ctx); err != nil {
		return err
	}
	joinFleet()
	if b.Etcd != nil {
		b.Etcd.Start(b.applyVersion, b.Pools, b.Verdict.Hold("asking etcd for the newest version"))
		b.onStop(func() { b.Etcd.Stop(b.ownership.OtherIsServing()) })
	}
	b.saveFirstConfig(source)
	b.Orders.StartSaving()
	b.onStop(b.Orders.Close)
	b.startJudging()
	return nil
}

// configure prepares and commits the first configuration, before there is a loop.
func (b *balancer) configure(cfg *config.Config) error {
	c, err := b.prepare(cfg)
	if err == nil {
		b.commit(c)
		b.reviewLists(nil, cfg)
	}
	return err
}

func (b *balancer) readStartupConfig(ctx context.Context) (source config.Source, cfg *config.Config, err error) {
	source, err = config.Read(b.options.File)
	if err == nil {
		cfg, err = source.Parse()
	}
	if err == nil {
		b.Etcd, cfg, err = etcd.Subscribe(ctx, cfg, b.Log)
	}
	return source, cfg, err
}

func (b *balancer) openAdminSocket(cfg *config.Config) (err error) {
	if err := nic.CheckPrivileges(); err != nil && cfg.HasDataplane() {
		return err
	}
	if err := b.ownership.SetFixedSettings(b.options.File, cfg); err != nil {
		return err
	}
	b.admin, err = admin.Listen(cfg.Admin.Socket, b.ownership.InheritFile(adminFile))
	if err != nil {
		return err
	}
	b.ownership.PassFile(adminFile, b.admin)
	b.onStop(func() { b.admin.Close(!b.ownership.Passive()) })
	return nil
}

// lockStateDir keeps a second instance from using the same state_dir.
func (b *balancer) lockStateDir(cfg *config.Config) (err error) {
	lock := b.ownership.InheritFile(lockFile)
	if lock == nil {
		lock, err = flowstore.Lock(cfg.StateDir)
	}
	if errors.Is(err, syscall.ENOSPC) {
		b.Log.Warn("going on without a state folder", zap.Error(err))
		b.Verdict.Note("no_state_dir", "state_dir is not locked, and may not exist: %v; make room there, and run `fwd upgrade`", err)
		return nil
	} else if err != nil {
		return err
	}
	b.ownership.PassFile(lockFile, lock)
	b.cleanups = append(b.cleanups, lock.Close)
	if !b.ownership.Upgraded() {
		b.ownership.EndUnlinked(0)
	}
	return nil
}

// openMonitor binds admin.listen. The monitor gets only read-only functions, so that
// no request to it can change anything.
func (b *balancer) openMonitor(cfg *config.Config) (err error) {
	b.monitor, err = monitor.Open(monitor.Options{
		Listen: cfg.Admin.Listen, Inherited: b.ownership.InheritFile(monitorFile), Log: b.Log, Metrics: metrics.New(l4.CounterNames()),
		Status: func() (admin.Status, error) { return b.commands.Status() }, Ping: b.Queue.Ping,
		Node: func() (admin.Node, error) { return b.commands.Node() },
	})
	if err != nil {
		return err
	}
	if cfg.Admin.Listen.IsValid() {
		b.ownership.PassFile(monitorFile, b.monitor)
	}
	b.admin.Fallback = b.monitor.AdminHandler()
	b.onStop(b.monitor.Close)
	return nil
}

// openComponents creates the components, which configure then sets up.
func (b *balancer) openComponents(cfg *config.Config) (err error) {
	b.Packets, err = b.openPackets(cfg, l4.Options{Log: b.Log, WithoutOffload: b.withoutOffload, Ownership: b.ownership, Do: b.Queue.Do, Update: b.Update})
	if err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, b.Packets.Close)
	b.openOrders(cfg)
	b.Pools = pool.New(pool.Options{Orders: b.Orders, Log: b.Log, PathProbe: b.Packets.Probe})
	b.onStop(func() {
		if b.successor == nil { // or else they serve the connections that linger
			b.Pools.Close()
		}
	})
	b.Packets.SetPools(b.Pools)
	if !b.ownership.Upgraded() {
		b.Pools.Recall(newFindingsFiles(cfg).read())
	}
	b.lingerers, err = b.ownership.InheritLingerers(b.Pools, b.Orders)
	if err != nil {
		return err
	}
	b.Access = acl.NewManager(b.Orders)
	b.HTTP = l7.New(l7.Options{
		Log: b.Log, Eject: b.Pools.Eject, Inherit: b.ownership.InheritFile, Policy: b.Access.Policy, Alone: b.alone, AwaitPredecessor: b.lingerers.AwaitPredecessor,
	})
	return nil
}

// listenForFleet precedes the slow steps of a start. The open port tells the peers that this node
// is coming back, so they do not give up its flows.
func (b *balancer) listenForFleet(cfg *config.Config) (port fleet.Port, err error) {
	if cfg.Fleet == nil {
		return port, nil
	}
	port, err = b.openFleetPort(cfg.Fleet.Listen, b.ownership.InheritFile(fleetTCPFile), b.ownership.InheritFile(fleetUDPFile))
	if err == nil {
		b.onStop(port.Close)
		b.ownership.PassFile(fleetTCPFile, port.TCP)
		b.ownership.PassFile(fleetUDPFile, port.UDP)
	}
	return port, err
}

// prepareFleet does all of joining the fleet that may fail, before the point of no
// return. The returned function does the rest.
func (b *balancer) prepareFleet(cfg *config.Config, port fleet.Port) (join func(), err error) {
	if cfg.Fleet == nil || !cfg.Fleet.ShareHealth {
		b.Pools.SetPeerVotes(pool.PeerVotes{}) // a predecessor may have left its peers' votes
	}
	if cfg.Fleet == nil {
		return b.ownFleetOrders, nil
	}
	o := fleet.Options{Version: b.options.Version, Log: b.Log, Pools: b.Pools, Judge: b.Verdict, Policy: b.Access.Policy, ApplySync: b.Packets.ApplySync, Upgraded: b.ownership.Upgraded()}
	o.Port = port
	if cfg.Fleet.ShareFlows {
		o.Feed, err = b.Packets.OpenSyncFeed()
		if err != nil {
			return nil, err
		}
	}
	o.Histories, o.AdoptHistories, o.Resumed = b.Packets.Histories, b.Packets.AdoptHistories, b.resumed
	o.Orders, o.Obey = b.Orders, b.obeyFleet
	o.CaughtUp = b.Verdict.Hold("catching up with the fleet")
	o.Bid, o.Refused, o.FormerPeers = b.bid, b.Verdict.Refused, b.formerPeers
	b.Fleet, err = fleet.New(cfg, o)
	if err != nil {
		return nil, err
	}
	// A node that has joined leaves before the flows are saved. One that has not is closed too.
	closeFleet := sync.OnceFunc(func() { b.Fleet.Close(!b.ownership.Passive()) })
	b.onStop(closeFleet)
	return func() {
		b.Fleet.Start()
		b.onStop(closeFleet)
	}, nil
}

func (b *balancer) takeOver(ctx context.Context) error {
	select {
	case <-b.Pools.Resolved():
	case <-time.After(dnsTimeout):
	case <-ctx.Done():
	}
	if err := b.Packets.TakeOver(b.Access.Policy, b.catchUp); err != nil {
		return err
	}
	if b.ownership.Upgraded() {
		if err := b.supervisor.postSentinel(); err != nil {
			b.Log.Warn("systemd will notice a crash only by its watchdog, until the previous process has gone", zap.Error(err))
		}
		b.Update() // the predecessor cannot resume, so a failure is retried
		if err := b.ownership.NoteUnlinked(); err != nil {
			b.Log.Warn("a stop will not end the previous process; send it SIGTERM then", zap.Error(err))
		}
	} else if err := b.reconcileAndWait(); err != nil {
		return err
	}
	b.onStop(b.Packets.PersistFlows())
	return nil
}

// catchUp applies what happened in the predecessor while this process was starting.
func (b *balancer) catchUp(changes handover.Changes) {
	b.Pools.CatchUp(changes.Health)
	b.catchUpOrders(changes.Orders)
	for pid, usage := range changes.Usage {
		b.Pools.SetUsage(pid, usage)
	}
}

func (b *balancer) reconcileAndWait() error {
	if err := b.reconcile(); err != nil {
		return err
	}
	b.Packets.AwaitAddresses()
	return b.reconcile()
}

// saveFirstConfig must follow takeOver, because until then a predecessor may own state_dir.
// A successor carries traffic already, so its loop must not wait for the disk.
func (b *balancer) saveFirstConfig(source config.Source) {
	b.changing.Lock()
	save := func() {
		defer b.changing.Unlock()
		b.openHistory(source)
		_ = b.Etcd.SaveLastGood() // it is logged, and in the status
	}
	if b.ownership.Upgraded() {
		go save()
	} else {
		save()
	}
}

func (b *balancer) openHistory(source config.Source) {
	var err error
	b.history, err = history.Open(b.cfg.StateDir)
	b.addToHistory(source)
	if err != nil {
		b.Log.Warn("starting without the earlier configurations", zap.Error(err))
		b.Verdict.Note("history_unsaved", "the earlier configurations are not there for a rollback: %v; mend state_dir, or reload to go on without them", err)
	}
}
