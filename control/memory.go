package control

import (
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
	if b.ownership.Upgraded() {
		return b.footprint.Check(b.footprint.Inherited())
	}
	return b.footprint.Check(footprint.Estimate{})
}
