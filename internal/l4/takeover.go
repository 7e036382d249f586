package l4

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// SetPools also gives listeners and backends the IDs that they had in the previous process,
// because the flows to be restored refer to them by ID.
func (t *tier) SetPools(pools *pool.Manager) {
	t.pools = pools
	if p := t.Ownership.Predecessor; p != nil {
		pools.Inherit(p.Catalog.Pools)
		t.planner.Inherit(p.Catalog.Services)
		return
	}
	cfg := t.cfg.PacketTier()
	for _, store := range []flowstore.Store{flowstore.Persistent(cfg.StateDir), flowstore.Live(cfg.Admin.Socket)} {
		found, err := store.Open(t.macs())
		if err != nil {
			t.Log.Warn("starting without some saved flows", zap.Error(err))
		} else if found != nil {
			t.onClose(found.Close)
			if t.savedFlows == nil || found.Age < t.savedFlows.Age {
				t.savedFlows = found
			}
		}
	}
	if t.savedFlows != nil {
		t.pools.Inherit(t.savedFlows.Pools)
		t.planner.Inherit(t.savedFlows.Services.RestrictTo(cfg))
	}
}

// TakeOver loads the steering rules before it attaches the XDP programs, so that none of our
// traffic reaches the kernel in between.
func (t *tier) TakeOver(policy func() *acl.Policy, catchUp func(handover.Changes)) error {
	var view *pool.View
	var rules *acl.Policy
	publish := func() *plan.Plan {
		view, rules = t.pools.View(), policy()
		t.planner.SetPolicy(rules)
		next := t.build(view, t.network.Table())
		t.engine.Publish(next.Snapshot)
		return next
	}
	first := publish()
	t.network.SetBackends(first.HostState.Backends)
	if err := t.nics.Steering.Extend(first.HostState.Claims); err != nil {
		return err
	}
	var err error
	if t.Ownership.Upgraded() {
		err = t.takeOverFromPredecessor(catchUp)
	} else {
		err = t.takeOverFromFiles()
	}
	if err != nil {
		return err
	}
	if t.pools.View() != view || policy() != rules || t.planner.HasAdopted() { // a backend failed, a client was blocked or a slot moved meanwhile
		_ = t.nics.Steering.Extend(publish().HostState.Claims) // the first Reconcile tries again
	}
	if err := t.engine.Resume(); err != nil {
		return err
	}
	t.Ownership.Acquire()
	t.nics.TakeOwnership()
	return nil
}

func (t *tier) takeOverFromFiles() error {
	if err := t.nics.Start(0); err != nil || t.savedFlows == nil {
		return err
	}
	var stats flowrecord.RestoreStats
	damaged, err := t.savedFlows.Restore(t.engine.Flows(), &stats)
	fields := []zap.Field{zap.String("file", t.savedFlows.File), zap.Int("flows", stats.Flows), zap.Int("outdated", stats.Skipped)}
	if err != nil || damaged+stats.TableFull > 0 {
		t.Log.Warn("restored only some flows", append(fields, zap.Int("damaged", damaged), zap.Int("beyond_max_flows", stats.TableFull), zap.Error(err))...)
	} else {
		t.Log.Info("restored flows", fields...)
	}
	t.savedFlows.Close()
	return nil
}

func (t *tier) takeOverFromPredecessor(catchUp func(handover.Changes)) error {
	p := t.Ownership.Predecessor
	tooSmall := fmt.Errorf("dataplane.max_flows is too low for the %d established flows; raise it", p.Flows)
	if p.Flows > t.tables.Flows.Cap() {
		return tooSmall
	}
	var newSockets string
	if err := t.nics.Inherit(p.Sockets); err != nil {
		newSockets = err.Error()
	} else if err := t.nics.Start(0); err != nil {
		return err
	}
	var stats flowrecord.RestoreStats
	if err := p.ReceiveFlows(t.engine.Flows(), t.pools, newSockets, &stats); err != nil {
		return fmt.Errorf("receive the flows: %w", err)
	} else if stats.TableFull > 0 {
		return tooSmall
	}
	if newSockets != "" {
		// If binding takes longer than the predecessor waits, it goes on after the handover.
		if err := t.nics.Start(p.BindTimeout()); err != nil {
			_, failed := t.nics.Release() // those devices that the predecessor does not manage
			return errors.Join(err, failed)
		}
	}
	changes, err := p.AwaitCommit()
	if err != nil {
		return handoverError(err)
	}
	catchUp(changes)
	t.planner.InheritHistories(changes.Histories)
	if newSockets == "" {
		t.nics.TakeOver()
	}
	return nil
}

func handoverError(cause error) error {
	return fmt.Errorf("the running fwd did not hand over: %w", cause)
}
