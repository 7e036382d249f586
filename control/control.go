// Package control runs the balancer. One goroutine joins the configuration,
// the pools' health and the kernel's routes into snapshots for the workers.
package control

import (
	"context"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/access"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fleet"
	"example.com/fwd/internal/handover"
	"example.com/fwd/internal/history"
	"example.com/fwd/internal/hostaddr"
	"example.com/fwd/internal/httptier"
	"example.com/fwd/internal/monitor"
	"example.com/fwd/internal/netwatch"
	"example.com/fwd/internal/nic"
	"example.com/fwd/internal/pathprobe"
	"example.com/fwd/internal/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/state"
)

// tick is how often deadlines are looked at, and failed steps tried again.
const tick = 250 * time.Millisecond

// Options say what to run.
type Options struct {
	File    string
	Version string
	Log     *zap.Logger
	// Reload has the file read again at each signal.
	Reload <-chan os.Signal
	// Upgrade has Command started as the successor at each signal. Command's
	// first word is a full path.
	Upgrade <-chan os.Signal
	Command []string
}

type balancer struct {
	Options
	cfg       *config.Config
	applied   admin.ConfigState
	history   *history.History
	etcd      *subscription // nil: the file has the pools and services
	startedAt time.Time

	network   *netwatch.Watcher
	addresses *hostaddr.Holder
	nics      *nic.Set
	tables    *dataplane.Tables
	engine    *dataplane.Engine
	pools     *pool.Manager
	access    *access.Keeper
	planner   *plan.Planner
	prober    *pathprobe.Prober
	http      *httptier.Tier

	fleet        *fleet.Node // nil: the node is alone
	fleetOptions fleet.Options

	plan      atomic.Pointer[plan.Plan] // probes read it
	installed *plan.Footprint
	trouble   error // why the latest reconcile failed

	// guest is set while the host's programs, addresses and files are another
	// process's: before an upgrade has passed them to this one, or on from it.
	guest       bool
	predecessor *handover.Predecessor   // nil unless an upgrade started this process
	bequests    map[string]syscall.Conn // the files that a successor gets
	saved       *state.Found            // what an ordinary start restores
	traceFiles  state.TraceFiles
	mirror      *state.Mirror
	fatal       error

	holds    holds
	standing standing

	watchdog time.Duration
	fedAt    time.Time

	admin    *admin.Server
	monitor  *monitor.Server
	requests chan func()
	stopped  chan struct{}
	cleanups []func() error
}

// Run forwards traffic until ctx ends, and then leaves the host as it found it,
// or until an upgrade has handed over to another process.
func Run(ctx context.Context, options Options) error {
	b := &balancer{Options: options, startedAt: time.Now(), requests: make(chan func()), stopped: make(chan struct{})}
	b.bequests = map[string]syscall.Conn{}
	err := b.start(ctx)
	if err == nil {
		err = b.loop(b.afterWithdrawal(ctx))
	}
	b.stopAnnouncing()
	linger := b.stopHTTP(ctx)
	defer linger()
	return b.stop(err)
}

func (b *balancer) loop(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var gone <-chan error
	var rerouted <-chan struct{}
	if !b.httpOnly() {
		gone, rerouted = b.network.Gone(), b.network.Changed()
	}
	for !b.guest {
		select {
		case <-ctx.Done():
			b.Log.Info("stopping")
			notify(daemon.SdNotifyStopping)
			return nil
		case err := <-gone:
			return err
		case <-b.Reload:
			_ = b.reload() // it logs its own refusal
		case <-b.Upgrade:
			_, _ = b.upgrade("") // it logs its own failure
		case version := <-b.etcd.versions():
			b.receive(version)
		case request := <-b.requests:
			request()
		case <-b.pools.Changed():
			b.update()
		case <-rerouted:
			b.update()
		case now := <-ticker.C:
			if b.trouble != nil || !b.httpOnly() && b.planner.Due(now) {
				b.update()
			}
			b.expireBlocks(now)
			b.announce()
			b.feedWatchdog(now)
		}
	}
	return b.fatal
}

// update reconciles, and logs a failure once however often it is retried.
func (b *balancer) update() {
	err := b.reconcile()
	if err != nil && (b.trouble == nil || err.Error() != b.trouble.Error()) {
		b.Log.Error("the host is not as the configuration needs it; retrying", zap.Error(err))
	}
	b.trouble = err
	b.announce()
}

// reconcile brings the workers and the host up to date. Traffic is steered to
// the workers before a flow or an address can draw it, and released only after,
// so that the kernel never answers in their place.
func (b *balancer) reconcile() error {
	view := b.pools.View()
	if b.http.Follow(view); b.httpOnly() {
		b.pools.Adopted(view)
		return nil
	}
	routes := b.network.Table()
	b.planner.Guard(b.access.Policy())
	next := b.planner.Build(view, routes, time.Now())
	var err error
	if next.Footprint != b.installed {
		b.network.Keep(next.Footprint.Backends)
		err = b.nics.Steering.Extend(next.Footprint.Claims)
	}
	b.engine.Publish(next.Snapshot)
	if previous := b.plan.Swap(next); b.mirror != nil && previous.Footprint != next.Footprint {
		b.mirror.Renew(b.catalog)
	}
	b.pools.Adopted(view)
	if err != nil {
		return err
	}
	if err := b.nics.Follow(routes.Links); err != nil {
		return err
	}
	if next.Footprint == b.installed {
		return b.addresses.Restore()
	}
	if err := b.addresses.Set(next.Footprint.Hold); err != nil {
		return err
	}
	if err := b.nics.Steering.Set(next.Footprint.Claims); err != nil {
		return err
	}
	b.installed = next.Footprint
	return nil
}
