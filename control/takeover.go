package control

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/nic"
	"example.com/fwd/internal/state"
)

// lockState keeps a second instance from the same folder.
func (b *balancer) lockState(dir string) (err error) {
	lock := b.predecessor.Take(lockFile)
	if lock == nil {
		lock, err = state.Lock(dir)
	}
	if errors.Is(err, syscall.ENOSPC) {
		b.Log.Warn("going on without a state folder", zap.Error(err))
		return nil
	} else if err != nil {
		return err
	}
	b.bequests[lockFile] = lock
	b.cleanups = append(b.cleanups, lock.Close)
	return nil
}

func (b *balancer) openInterfaces(cfg *config.Config, links []fib.Link) (err error) {
	b.traceFiles = state.TracesOf(cfg.StateDir, cfg.Admin.Socket)
	earlier := b.traceFiles.Read()
	if b.predecessor != nil {
		earlier = b.predecessor.Traces
	}
	if b.nics, err = nic.Open(&cfg.Dataplane, links, earlier.Devices, b.Log); err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, func() (err error) {
		if !b.guest {
			if err = b.nics.Release(); err == nil && b.nics.Owned() {
				b.traceFiles.Remove()
			}
		}
		return errors.Join(err, b.nics.Close())
	})
	unlisted := slices.DeleteFunc(earlier.Interfaces, func(name string) bool { return slices.Contains(cfg.Dataplane.Interfaces, name) })
	_, err = releaseAddresses(unlisted)
	return err
}

func (b *balancer) traces() state.Traces {
	return state.Traces{Interfaces: b.cfg.Dataplane.Interfaces, Devices: b.nics.Traces()}
}

// inheritIDs gives listeners and backends the IDs that the flows to come know them by.
func (b *balancer) inheritIDs(cfg *config.Config) {
	if b.predecessor != nil {
		b.planner.Inherit(b.predecessor.Catalog.Services)
		return
	}
	for _, store := range []state.Store{state.Kept(cfg.StateDir), state.Live(cfg.Admin.Socket)} {
		found, err := store.Open(b.macs())
		if err != nil {
			b.Log.Warn("starting without some saved flows", zap.Error(err))
		} else if found != nil {
			b.onStop(found.Close)
			if b.saved == nil || found.Age < b.saved.Age {
				b.saved = found
			}
		}
	}
	if b.saved != nil {
		b.pools.Inherit(b.saved.Pools)
		b.planner.Inherit(b.saved.Services.Within(cfg))
	}
}

// takeOver restores the flows and starts the workers. The programs know their
// traffic before they are attached, so the kernel gets none of it in between.
func (b *balancer) takeOver() error {
	if b.httpOnly() {
		return b.takeOverHTTP()
	}
	b.planner.Guard(b.access.Policy())
	first := b.planner.Build(b.pools.View(), b.network.Table(), time.Now())
	b.network.Keep(first.Footprint.Backends)
	b.engine.Publish(first.Snapshot)
	if err := b.nics.Steering.Extend(first.Footprint.Claims); err != nil {
		return err
	}
	if err := b.traceFiles.Write(b.traces()); err != nil {
		b.Log.Warn("cannot note the XDP programs; after a crash, remove them with `ip link set dev NAME xdp off`", zap.Error(err))
	}
	takeOver := b.takeOverFromFiles
	if b.predecessor != nil {
		takeOver = b.takeOverFromPredecessor
	}
	if err := takeOver(); err != nil {
		return err
	}
	b.bindWorkers()
	if err := b.engine.Resume(); err != nil {
		return err
	}
	if b.predecessor != nil {
		b.predecessor.Forwarding()
	}
	b.guest = false
	b.nics.Own()
	b.nics.Report()
	return nil
}

func (b *balancer) takeOverFromFiles() error {
	if err := b.attachAndBind(); err != nil || b.saved == nil {
		return err
	}
	var count dataplane.Restored
	damaged, err := b.saved.Restore(b.engine, &count)
	fields := []zap.Field{zap.String("file", b.saved.File), zap.Int("flows", count.Flows), zap.Int("outdated", count.Unfit)}
	if err != nil || damaged+count.NoRoom > 0 {
		b.Log.Warn("restored only some flows", append(fields, zap.Int("damaged", damaged), zap.Int("beyond_max_flows", count.NoRoom), zap.Error(err))...)
	} else {
		b.Log.Info("restored flows", fields...)
	}
	b.saved.Close()
	return nil
}

func (b *balancer) attachAndBind() error {
	if err := b.nics.Attach(); err != nil {
		return err
	}
	return b.nics.Bind()
}

func (b *balancer) takeOverFromPredecessor() error {
	tooSmall := fmt.Errorf("dataplane.max_flows is too low for the %d established flows; raise it", b.predecessor.Flows)
	if b.predecessor.Flows > b.tables.Flows.Cap() {
		return tooSmall
	}
	var newSockets string
	if err := b.nics.Inherit(b.predecessor.Sockets); err != nil {
		newSockets = err.Error()
	} else if err := b.nics.Attach(); err != nil {
		return err
	}
	var count dataplane.Restored
	if err := b.predecessor.Receive(b.engine, newSockets, &count); err != nil {
		return fmt.Errorf("receive the flows: %w", err)
	} else if count.NoRoom > 0 {
		return tooSmall
	}
	if newSockets != "" {
		if err := b.attachAndBind(); err != nil {
			return err
		}
	}
	if err := b.predecessor.Relieve(); err != nil {
		return fmt.Errorf("process %d did not hand over: %w", os.Getppid(), err)
	}
	if newSockets == "" {
		b.nics.TakeOver()
	}
	return nil
}
