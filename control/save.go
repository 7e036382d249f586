package control

import (
	"net"

	"go.uber.org/zap"

	"example.com/fwd/internal/state"
)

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
