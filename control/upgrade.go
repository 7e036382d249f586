package control

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/handover"
)

// The names of the files that a successor gets.
const (
	adminFile = "admin"
	lockFile  = "state_dir"
)

// fixedKeys are the settings that only a restart can change.
func fixedKeys(cfg *config.Config) map[string]string {
	return map[string]string{
		"dataplane.interfaces": strings.Join(cfg.Dataplane.Interfaces, " "), "dataplane.xdp_mode": string(cfg.Dataplane.XDPMode),
		"admin.socket": cfg.Admin.Socket, "state_dir": cfg.StateDir,
	}
}

func (b *balancer) checkFixed(cfg *config.Config) error {
	fixed := fixedKeys(cfg)
	for _, key := range slices.Sorted(maps.Keys(fixed)) {
		if b.predecessor != nil && b.predecessor.Fixed[key] != fixed[key] {
			return fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and upgrade", b.File, key)
		}
	}
	return nil
}

// upgrade hands over to a new process, which runs binary or else the one that
// this was started as. Unless b.guest is set afterwards, this one carries on.
func (b *balancer) upgrade(binary string) (admin.Upgrade, error) {
	if len(b.Command) == 0 {
		return admin.Upgrade{}, errors.New("this program has no command line with which to start its successor")
	}
	result := admin.Upgrade{Binary: cmp.Or(binary, b.Command[0])}
	b.Log.Info("upgrading", zap.String("binary", result.Binary))
	err := b.checkStanding()
	if err == nil {
		err = b.handOver(&result)
	}
	if err != nil && !b.guest {
		b.Log.Error("upgrade failed; this process carries on", zap.Error(err))
		return result, fmt.Errorf("the upgrade failed, and the running fwd carries on: %w", err)
	} else if err == nil {
		b.Log.Info("upgraded", zap.Int("pid", result.PID), zap.Int("flows", result.Flows), zap.Duration("gap", time.Duration(result.GapSeconds*float64(time.Second))))
	}
	return result, err
}

func (b *balancer) handOver(result *admin.Upgrade) error {
	if err := errors.Join(checkComplete(b.File), b.keepCopy()); err != nil {
		return err
	}
	if b.httpOnly() {
		return b.handOverHTTP(result)
	}
	b.update() // so that the catalog has the IDs that the workers use
	catalog := b.catalog()
	catalog.Pools = b.pools.Save(true)
	successor, err := b.startSuccessor(result.Binary, handover.Manifest{
		Catalog: catalog, Traces: b.traces(), Sockets: b.nics.Layout(), Fixed: fixedKeys(b.cfg), Flows: b.tables.Lasting(),
		Cookies: b.tables.Cookies.Save(b.engine.Now()),
	})
	if err != nil {
		return errors.Join(err, b.nics.Reattach())
	}
	b.mirror.Stop()
	b.engine.ReviewCache()
	if err := successor.Precopy(b.engine); err != nil {
		b.mirror.Start()
		return errors.Join(successor.Abort(err), b.nics.Reattach())
	}

	paused := time.Now()
	b.engine.Pause()
	var releasing sync.WaitGroup
	if successor.NewSockets != "" {
		b.Log.Info("the new process binds its own sockets", zap.String("reason", successor.NewSockets))
		releasing.Go(b.nics.Unbind)
	} else {
		b.nics.Yield()
	}
	result.Flows = b.tables.Flows.Len()
	if err = successor.Transfer(); err == nil {
		err = successor.Commit()
	}
	releasing.Wait()
	if err != nil {
		return b.carryOn(successor.Abort(err), successor.NewSockets != "")
	}
	err = b.yieldTo(successor, result)
	result.GapSeconds = time.Since(paused).Seconds()
	return err
}

// yieldTo follows the commit, from which there is no way back.
func (b *balancer) yieldTo(successor *handover.Successor, result *admin.Upgrade) error {
	b.guest = true
	b.admin.StopAccepting()
	b.monitor.HandOver()
	if err := successor.Forwarding(); err != nil {
		b.fatal = fmt.Errorf("the new process failed once it had taken over: %w; start fwd again to resume the connections", err)
		return b.fatal
	}
	result.PID = successor.PID()
	b.notifySuccessor(result.PID)
	return nil
}

// carryOn forwards again after a handover has failed, and returns the cause.
func (b *balancer) carryOn(cause error, rebind bool) error {
	err := b.nics.Reattach()
	if err == nil && rebind {
		if err = b.nics.Bind(); err == nil {
			b.bindWorkers()
		}
	}
	if err == nil {
		err = b.engine.Resume()
	}
	if err != nil {
		// As after a crash, the programs and the recorded flows wait for the next start.
		b.guest, b.fatal = true, fmt.Errorf("the upgrade failed (%w), and so did going back: %w; start fwd again", cause, err)
		return b.fatal
	}
	b.mirror.Start()
	return cause
}
