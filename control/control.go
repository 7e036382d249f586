// Package control runs the balancer. One goroutine joins the configuration,
// the pools' health and the kernel's routes into snapshots for the workers.
package control

import (
	"cmp"
	"context"
	"os"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/ops/command"
	"example.com/fwd/internal/ops/monitor"
	"example.com/fwd/internal/sys/systemd"
)

// tick is how often deadlines are looked at, and failed steps tried again.
const tick = 250 * time.Millisecond

// Options say what to run.
type Options struct {
	File    string
	Version string
	// Log may be nil.
	Log *zap.Logger
	// Reload has the file read again at each signal.
	Reload <-chan os.Signal
	// Upgrade has Command started as the successor at each signal. Command's
	// first word is a full path.
	Upgrade <-chan os.Signal
	Command []string
}

// balancer is a command.Loop.
type balancer struct {
	command.Parts
	options Options
	tenure  *handover.Ownership

	cfg     *config.Config
	applied admin.ConfigState
	trouble error // why the latest reconcile failed

	admin    *admin.Server
	monitor  *monitor.Server
	commands *command.Handler
	cleanups []func() error
}

// Run forwards traffic until ctx ends, and then leaves the host as it found it,
// or until an upgrade has handed over to another process.
func Run(ctx context.Context, options Options) error {
	tenure, err := handover.Begin()
	if err != nil {
		return err
	}
	b := &balancer{options: options, tenure: tenure}
	b.Log, b.Queue = cmp.Or(options.Log, zap.NewNop()), command.NewQueue()
	if err = b.start(ctx); err == nil {
		err = b.loop(b.afterWithdrawal(ctx))
	}
	return b.stop(ctx, err)
}

func (b *balancer) loop(ctx context.Context) error {
	ticker, watchdog := time.NewTicker(tick), systemd.NewWatchdog()
	defer ticker.Stop()
	for !b.tenure.Guest() {
		select {
		case <-ctx.Done():
			b.Log.Info("stopping")
			return nil
		case <-b.options.Reload:
			_ = b.Reload() // it logs its own refusal
		case <-b.options.Upgrade:
			_, _ = b.Upgrade("") // it logs its own failure
		case version := <-b.Etcd.Versions():
			b.Etcd.Receive(version)
		case request := <-b.Queue.Requests():
			request()
		case <-b.Pools.Changed():
			b.Update()
		case <-b.Packets.Rerouted():
			b.Update()
		case now := <-ticker.C:
			if b.expireBlocks(now) || b.trouble != nil || b.Packets.Due(now) {
				b.Update()
			}
			b.Standing.Announce()
			watchdog.Feed(now, b.Packets.CheckWorkers)
		}
	}
	return b.tenure.Err()
}

// Update reconciles, and logs a failure once however often it is retried.
func (b *balancer) Update() {
	err := b.reconcile()
	if err != nil && (b.trouble == nil || err.Error() != b.trouble.Error()) {
		b.Log.Error("the host is not as the configuration needs it; retrying", zap.Error(err))
	}
	b.trouble = err
	b.Standing.Announce()
}

// reconcile has both tiers serve the adopted configuration, with the pools as they now are.
func (b *balancer) reconcile() error {
	view := b.Pools.View()
	b.HTTP.Follow(view)
	return b.Packets.Reconcile(view, b.Access.Policy())
}

func (b *balancer) expireBlocks(now time.Time) (some bool) {
	lifted := b.Access.Tick(now)
	for _, block := range lifted {
		b.Log.Info("a block ran out", zap.Stringer("prefix", block.Prefix))
	}
	return lifted != nil
}

func (b *balancer) InForce() (*config.Config, admin.ConfigState, error) {
	return b.cfg, b.applied, b.trouble
}
