package l4

import (
	"errors"
	"fmt"
	"slices"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/hostnet/netwatch"
	"example.com/fwd/internal/l4/conflict"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/pathprobe"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/nic"
	"example.com/fwd/internal/xdp/xsk"
)

func (t *tier) open() (err error) {
	cfg := &t.cfg.Dataplane
	t.network, err = netwatch.Start(netwatch.Options{Interfaces: cfg.Interfaces, Refresh: cfg.NeighborRefresh, Log: t.Log})
	if err != nil {
		return err
	}
	t.onClose(t.network.Close)
	routes := t.network.Table()
	if err := t.openInterfaces(routes.Links); err != nil {
		return err
	}
	if err := t.openAddresses(); err != nil {
		return err
	}
	t.tables, err = dataplane.NewTables(cfg.MaxFlows, len(t.nics.CPUs))
	if err != nil {
		return fmt.Errorf("%w; lower dataplane.max_flows", err)
	}
	t.onClose(t.tables.Close)
	t.tables.Cache = t.nics.Cache
	if t.Ownership.Upgraded() {
		t.tables.Cookies = t.Ownership.Predecessor.Cookies.Signer()
	}
	t.planner = plan.New(t.tables.Counts())
	t.onClose(t.planner.Close)
	empty := &snapshot.Snapshot{Routes: routes, Addresses: snapshot.Builder{}.Build()}
	t.engine, err = dataplane.NewEngine(t.tables, empty, cfg.BusyPoll)
	if err != nil {
		return err
	}
	t.onClose(logPanics(t.Log, t.engine.Panics()))
	t.onClose(t.engine.Stop)
	t.prober, err = pathprobe.Start(t.engine.Probes())
	return err
}

func (t *tier) openInterfaces(links []fib.Link) (err error) {
	t.attachmentFiles = flowstore.AttachmentFilesOf(t.cfg.StateDir, t.cfg.Admin.Socket)
	previous := t.attachmentFiles.Read()
	if t.Ownership.Upgraded() {
		previous = t.Ownership.Predecessor.Attachments
	} else if err := previous.Devices.CheckNotInUse(); err != nil {
		return err
	}
	hooks := nic.Hooks{Bind: func(b []xsk.Binding) { t.engine.Bind(b) }, Save: t.saveAttachments, Changed: t.network.NotifyChanged}
	cfg := t.cfg.Dataplane
	if t.WithoutOffload {
		cfg.Offload = config.OffloadOff
	}
	t.nics, err = nic.Open(&cfg, links, previous.Devices, hooks, t.Log)
	if err != nil {
		return err
	}
	t.cleanups = append(t.cleanups, func() (err error) {
		if !t.Ownership.Passive() {
			var all bool
			all, err = t.nics.Release()
			if err == nil && all {
				t.attachmentFiles.Remove()
			}
		}
		return errors.Join(err, t.nics.Close())
	})
	unlisted := slices.DeleteFunc(previous.Interfaces, func(name string) bool { return slices.Contains(t.cfg.Dataplane.Interfaces, name) })
	_, err = releaseInterfaces(unlisted)
	return err
}

func (t *tier) openAddresses() error {
	holder, err := hostaddr.New(hostaddr.Options{Interfaces: t.cfg.Dataplane.Interfaces, Log: t.Log})
	if err != nil {
		return err
	}
	conflicts := conflict.Start(t.closing, t.cfg, t.network.Table, t.network.NotifyChanged, t.Log)
	t.addresses = &addressKeeper{holder: holder, conflicts: conflicts, changed: t.network.NotifyChanged}
	t.cleanups = append(t.cleanups, func() error {
		t.addresses.suspend()
		if t.Ownership.Passive() {
			holder.KeepOnClose()
		}
		return holder.Close()
	})
	return nil
}

func (t *tier) onClose(cleanup func()) {
	t.cleanups = append(t.cleanups, func() error { cleanup(); return nil })
}

func (t *tier) Close() (err error) {
	t.beginClose()
	t.inUse.Lock()
	defer t.inUse.Unlock()
	for _, cleanup := range slices.Backward(t.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}

// whileOpen runs work that is done beside the control loop, unless the tier is closed.
func (t *tier) whileOpen(work func() error) error {
	t.inUse.RLock()
	defer t.inUse.RUnlock()
	if t.closing.Err() != nil {
		return admin.ErrStopping
	}
	return work()
}
