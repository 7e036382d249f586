package control

import (
	"context"
	"time"
)

// linger is the control loop of a process that has handed over, for as long as it has HTTP
// connections. Their backends' drains still end on time, and their checks go on.
func (b *balancer) linger(ctx context.Context, idle <-chan struct{}) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		view := b.Pools.View()
		b.HTTP.Apply(view)
		b.Pools.Adopted(view)
		select {
		case <-idle:
			return
		case <-ctx.Done():
			return
		case <-b.Pools.Changed():
		case <-ticker.C:
		}
	}
}
