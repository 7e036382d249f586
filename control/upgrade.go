package control

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/handover"
)

// Upgrade hands over to a new process, which runs binary or, if that is empty, the program
// that this process was started as. If it fails before the commit, this process carries on.
// The loop goes on meanwhile, and the successor learns at the commit what has changed.
func (b *balancer) Upgrade(binary string) (admin.UpgradeResult, error) {
	if len(b.options.Command) == 0 {
		return admin.UpgradeResult{}, errors.New("this program has no command line with which to start its successor")
	}
	if err := b.beginChange(); err != nil {
		return admin.UpgradeResult{}, err
	}
	defer b.changing.Unlock()
	b.upgrading.Lock()
	defer b.upgrading.Unlock()
	if b.running.Err() != nil {
		return admin.UpgradeResult{}, errors.New("fwd is stopping")
	}
	binary = cmp.Or(binary, b.options.Command[0])
	b.Log.Info("upgrading", zap.String("binary", binary))
	successor, stats, err := b.handOver(binary, nil)
	if errors.Is(err, errFirstRelease) {
		successor, stats, err = b.handOverToFirstRelease(binary)
	}
	if err != nil {
		return admin.UpgradeResult{}, b.failUpgrade(err)
	}
	return b.finishUpgrade(binary, successor, stats)
}

// handOver runs an upgrade up to its commit, or else undoes it. exported is the position of the
// orders in the first release's files, or nil.
func (b *balancer) handOver(binary string, exported *int64) (successor *handover.Successor, stats l4.HandoverStats, err error) {
	if err := errors.Join(b.BGP.CheckHandover(), b.HTTP.CheckHandover(), b.Etcd.SaveLastGood()); err != nil {
		return nil, stats, err
	}
	files, links := b.HTTP.Sockets(), map[string]*os.File{}
	b.move, err = b.lingerers.PrepareMove(links)
	for name, link := range links {
		files[name] = link
		defer link.Close()
	}
	if err != nil {
		return nil, stats, err
	}

	b.step(func() {
		b.Pools.FreezeMembers(true)
		b.Update() // so that the manifest has the IDs that the workers use
	})
	manifest := b.Packets.BeginHandover()
	manifest.Lingering = b.move.PIDs()
	position := b.Orders.Position()
	manifest.Catalog.Pools, manifest.Orders = b.Pools.Save(true), b.Orders.All()
	b.handingOver.Store(true)
	successor, err = b.ownership.StartSuccessor(b.running, append([]string{binary}, b.options.Command[1:]...), manifest, files)
	if err != nil {
		return nil, stats, b.cancelHandover(err)
	}
	if len(successor.Killed) > 0 {
		b.Log.Warn("killed other processes that had inherited the sockets; a wrapper should exec fwd", zap.Strings("names", successor.Killed))
	}
	if err = successor.PrecopyClients(b.Pools); err == nil {
		stats, err = b.Packets.SendFlows(successor)
	}
	if err == nil {
		changes := b.seal(&manifest, position)
		if successor.FirstRelease && b.firstReleaseLacksOrders(exported) {
			_ = successor.Abort(nil) // it has nothing to add
			return nil, stats, b.cancelHandover(errFirstRelease)
		}
		err = successor.Commit(changes)
	}
	if err != nil {
		return nil, stats, b.cancelHandover(successor.Abort(err))
	}
	return successor, stats, nil
}

// seal makes commands wait, since they would no longer reach the successor. It returns what
// has changed since the manifest.
func (b *balancer) seal(manifest *handover.Manifest, ordersPosition int64) handover.Changes {
	b.step(func() { b.sealed = true })
	return handover.Changes{
		Health: b.Pools.Save(true).HealthChangedSince(manifest.Catalog.Pools), Orders: b.Orders.NewerThan(ordersPosition), Usage: b.firstUsage(),
		Histories: b.Packets.Histories(),
	}
}

// cancelHandover has this process go on alone, and returns the cause.
func (b *balancer) cancelHandover(cause error) error {
	b.move.Cancel()
	b.handingOver.Store(false)
	b.step(func() {
		b.sealed = false
		b.Pools.FreezeMembers(false)
		b.Update()
	})
	if err := b.Packets.CancelHandover(); err != nil {
		return b.ownership.Abandon(fmt.Errorf("the upgrade failed (%w), and so did going back: %w; start fwd again", cause, err))
	}
	return cause
}

func (b *balancer) failUpgrade(cause error) error {
	if b.ownership.Passive() {
		b.step(func() { b.finished = true })
		return cause
	}
	if b.running.Err() != nil {
		b.Log.Info("upgrade cancelled", zap.Error(cause))
		return fmt.Errorf("the upgrade was cancelled: %w", cause)
	}
	b.Log.Error("upgrade failed; this process carries on", zap.Error(cause))
	return fmt.Errorf("the upgrade failed, and the running fwd carries on: %w", cause)
}

// finishUpgrade follows the commit, after which this process cannot resume.
func (b *balancer) finishUpgrade(binary string, successor *handover.Successor, stats l4.HandoverStats) (admin.UpgradeResult, error) {
	defer b.step(func() { b.finished = true })
	b.supervisor.handOver(successor.PID())
	b.admin.StopAccepting()
	b.monitor.HandOver()
	if err := b.ownership.Release(successor); err != nil {
		return admin.UpgradeResult{}, err
	}
	var gap time.Duration
	if !stats.PausedAt.IsZero() {
		gap = time.Since(stats.PausedAt)
	}
	b.successor, b.link = successor, b.move.Finish(successor)
	b.Log.Info("upgraded", zap.Int("pid", successor.PID()), zap.Int("flows", stats.Flows), zap.Duration("gap", gap))
	if b.running.Err() != nil { // the order to stop came too late to cancel the upgrade
		successor.Signal(syscall.SIGTERM)
	} else if !b.supervisor.present {
		b.Log.Info(admin.BackgroundNotice(b.cfg.Admin.Socket))
	}
	return admin.UpgradeResult{Binary: binary, PID: successor.PID(), Flows: stats.Flows, GapSeconds: gap.Seconds()}, nil
}

// alone reports whether no other process can have connections on this one's sockets.
func (b *balancer) alone() bool { return !b.handingOver.Load() && b.lingerers.AllGone() }

// step runs a part of an upgrade on the loop, which does not end while one is under way.
func (b *balancer) step(part func()) {
	_ = b.steps.Do(func() error { part(); return nil })
}

// signalSuccessor waits for the end of any upgrade. It returns the successor's PID, or 0.
func (b *balancer) signalSuccessor(signal syscall.Signal) (pid int) {
	b.upgrading.Lock()
	defer b.upgrading.Unlock()
	if b.successor == nil {
		return 0
	}
	b.successor.Signal(signal)
	return b.successor.PID()
}
