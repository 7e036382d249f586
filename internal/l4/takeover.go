package l4

import (
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Use gives listeners and backends the IDs that the flows to come know them by.
func (t *tier) Use(pools *pool.Manager) {
	t.pools = pools
	if p := t.Tenure.Predecessor; p != nil {
		pools.Inherit(p.Catalog.Pools)
		t.planner.Inherit(p.Catalog.Services)
		return
	}
	cfg := t.cfg.Packets()
	for _, store := range []flowstore.Store{flowstore.Kept(cfg.StateDir), flowstore.Live(cfg.Admin.Socket)} {
		found, err := store.Open(t.macs())
		if err != nil {
			t.Log.Warn("starting without some saved flows", zap.Error(err))
		} else if found != nil {
			t.onClose(found.Close)
			if t.saved == nil || found.Age < t.saved.Age {
				t.saved = found
			}
		}
	}
	if t.saved != nil {
		t.pools.Inherit(t.saved.Pools)
		t.planner.Inherit(t.saved.Services.Within(cfg))
	}
}

// TakeOver tells the programs their traffic before it attaches them, so that the
// kernel gets none of it in between.
func (t *tier) TakeOver(policy *acl.Policy) error {
	t.planner.Guard(policy)
	first := t.planner.Build(t.pools.View(), t.network.Table(), time.Now())
	t.network.Keep(first.Footprint.Backends)
	t.engine.Publish(first.Snapshot)
	if err := t.nics.Steering.Extend(first.Footprint.Claims); err != nil {
		return err
	}
	takeOver := t.takeOverFromFiles
	if t.Tenure.Upgraded() {
		takeOver = t.takeOverFromPredecessor
	}
	if err := takeOver(); err != nil {
		return err
	}
	if err := t.engine.Resume(); err != nil {
		return err
	}
	t.Tenure.Assume()
	t.nics.Own()
	return nil
}

func (t *tier) takeOverFromFiles() error {
	if err := t.nics.Start(0); err != nil || t.saved == nil {
		return err
	}
	var count flowrecord.RestoreStats
	damaged, err := t.saved.Restore(t.engine.Flows(), &count)
	fields := []zap.Field{zap.String("file", t.saved.File), zap.Int("flows", count.Flows), zap.Int("outdated", count.Skipped)}
	if err != nil || damaged+count.TableFull > 0 {
		t.Log.Warn("restored only some flows", append(fields, zap.Int("damaged", damaged), zap.Int("beyond_max_flows", count.TableFull), zap.Error(err))...)
	} else {
		t.Log.Info("restored flows", fields...)
	}
	t.saved.Close()
	return nil
}

func (t *tier) takeOverFromPredecessor() error {
	p := t.Tenure.Predecessor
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
	var count flowrecord.RestoreStats
	if err := p.Receive(t.engine.Flows(), newSockets, &count); err != nil {
		return fmt.Errorf("receive the flows: %w", err)
	} else if count.TableFull > 0 {
		return tooSmall
	}
	if newSockets != "" {
		// If binding takes longer than the predecessor waits, it goes on after the handover.
		if err := t.nics.Start(p.BindPatience()); err != nil {
			_, failed := t.nics.Release() // the devices that the predecessor does not know
			return errors.Join(err, failed)
		}
	}
	if err := p.Relieve(); err != nil {
		return notHandedOver(err)
	}
	if newSockets == "" {
		t.nics.TakeOver()
	}
	return nil
}

func notHandedOver(cause error) error {
	return fmt.Errorf("process %d did not hand over: %w", os.Getppid(), cause)
}
