package l4

import (
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/nic"
)

// delayedAckWait lets delayed ACKs pass before the workers stop. A nat backend that misses its ACK
// retransmits, the kernel routes that segment to the client untranslated, and the client resets a
// connection that was merely idle.
const delayedAckWait = 250 * time.Millisecond

func (t *tier) macs() (macs []string) {
	for _, link := range t.network.Table().Links {
		macs = append(macs, net.HardwareAddr(link.MAC[:]).String())
	}
	return macs
}

// catalog may be called from any goroutine.
func (t *tier) catalog() flowstore.Catalog {
	return flowstore.Catalog{MACs: t.macs(), Services: t.plan.Load().Save(), Pools: t.pools.Save(false)}
}

func (t *tier) attachments(devices nic.SavedState) flowstore.Attachments {
	return flowstore.Attachments{Interfaces: t.interfaces, Devices: devices}
}

// saveAttachments may be called from any goroutine.
func (t *tier) saveAttachments(devices nic.SavedState) {
	err := t.attachmentFiles.Write(t.attachments(devices))
	t.attachmentsErr.Store(err)
	if err != nil {
		t.Log.Warn("cannot note the XDP programs; after a crash, remove them with `ip link set dev NAME xdp off`", zap.Error(err))
	}
}

func (t *tier) PersistFlows() (save func()) {
	live, persistent := flowstore.Live(t.cfg.Admin.Socket), flowstore.Persistent(t.cfg.StateDir)
	t.mirror = flowstore.NewMirror(live, persistent, t.engine.Flows(), t.tables.Flows.Cap(), t.Log)
	t.mirror.SetCatalog(t.catalog)
	t.mirror.Start()
	go t.settleSlots()
	return func() {
		t.mirror.Close()
		if t.Ownership.Passive() {
			return
		}
		saved := t.saveFlows(persistent)
		if saved {
			live.Remove()
		}
	}
}

func (t *tier) saveFlows(store flowstore.Store) bool {
	if slices.ContainsFunc(t.planner.Services(), func(s admin.Service) bool { return s.Mode == string(config.ModeNAT) && s.TrackedFlows > 0 }) {
		time.Sleep(delayedAckWait)
	}
	t.engine.Pause()
	if t.tables.Flows.Len() == 0 && t.Histories() == nil {
		store.Remove()
		return true
	}
	stats, err := store.Save(t.catalog(), t.engine.Flows().Walk)
	if err != nil {
		t.Log.Warn("cannot save the flows in state_dir; the copy beside the socket stays", zap.Error(err))
		return false
	}
	t.Log.Info("saved flows", zap.Int("flows", stats))
	return true
}
