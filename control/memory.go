package control

import (
	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/footprint"
)

// checkMemoryAtStart runs before the packet tier takes its part. In an upgrade the predecessor
// still has its own memory, so this finds whether both fit.
func (b *balancer) checkMemoryAtStart(cfg *config.Config) error {
	if b.Etcd != nil { // prepare checks the rest, since another version may fit
		cfg = &config.Config{Dataplane: cfg.Dataplane, Fleet: cfg.Fleet}
	}
	b.footprint = footprint.Of(cfg)
	err := b.checkFirstFootprint(b.footprint)
	if err == nil || cfg.Dataplane.Offload != config.OffloadAuto {
		return err
	}
	plain := *cfg
	plain.Dataplane.Offload = config.OffloadOff
	if err := b.checkFirstFootprint(footprint.Of(&plain)); err != nil {
		return err
	}
	b.Log.Warn("forwarding without offload", zap.Error(err))
	b.withoutOffload = true
	return nil
}

func (b *balancer) checkFirstFootprint(e footprint.Estimate) error {
	if b.ownership.Upgraded() {
		return e.Check(e.Inherited())
	}
	return e.Check(footprint.Estimate{})
}
