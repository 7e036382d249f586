package control

import (
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/state"
)

// lastAcks lets delayed acknowledgements through before a stop. Without one, a
// nat backend repeats itself, the kernel routes that to the client untranslated,
// and the client resets a connection that had fallen idle.
const lastAcks = 250 * time.Millisecond

func (b *balancer) macs() (macs []string) {
	for _, link := range b.network.Table().Links {
		macs = append(macs, net.HardwareAddr(link.MAC[:]).String())
	}
	return macs
}

// catalog may be called from any goroutine.
func (b *balancer) catalog() state.Catalog {
	return state.Catalog{MACs: b.macs(), Services: b.plan.Load().Footprint.Saved, Pools: b.pools.Save(false)}
}

// startRecording keeps the flows for after a crash, and saves them at a stop.
func (b *balancer) startRecording() {
	live, kept := state.Live(b.cfg.Admin.Socket), state.Kept(b.cfg.StateDir)
	b.mirror = state.NewMirror(live, kept, b.engine, b.tables.Flows.Cap(), b.Log)
	b.mirror.Renew(b.catalog)
	b.mirror.Start()
	b.onStop(func() {
		if b.mirror.Close(); !b.guest && b.saveFlows(kept) {
			live.Remove()
		}
	})
}

func (b *balancer) saveFlows(store state.Store) bool {
	if slices.ContainsFunc(b.planner.Services(), func(s admin.Service) bool { return s.Mode == string(config.ModeNAT) && s.Flows > 0 }) {
		time.Sleep(lastAcks)
	}
	b.engine.ReviewCache()
	b.engine.Pause()
	if b.tables.Flows.Len() == 0 {
		store.Remove()
		return true
	}
	count, err := store.Save(b.catalog(), b.engine)
	if err != nil {
		b.Log.Warn("cannot save the flows in state_dir; the copy beside the socket stays", zap.Error(err))
		return false
	}
	b.Log.Info("saved flows", zap.Int("flows", count))
	return true
}
