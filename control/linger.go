package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
)

// lingerersTimeout is how long a stop waits for the earlier processes to close their connections.
const lingerersTimeout = httpShutdownTimeout + 2*time.Second

// linger is the control loop of a process that has handed over, for as long as it has HTTP
// connections. It obeys the process that serves, and reports to it. Without a link its backends'
// drains still end on time, and their checks go on. It fails if the process that serves has died.
func (b *balancer) linger(ctx context.Context, idle <-chan struct{}) error {
	b.Orders.Close() // from here on the store is only a copy
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		view := b.Pools.View()
		b.HTTP.Apply(view)
		b.Pools.Adopted(view)
		b.link.Report(b.Pools.Usage())
		select {
		case <-idle:
			return nil
		case <-ctx.Done():
			return nil
		case err := <-b.link.Ended:
			if errors.Is(err, handover.ErrStop) {
				b.Log.Info("closing the last connections", zap.Error(err))
				return nil
			}
			return fmt.Errorf("the process that took over has died (%w), so this one has closed its connections; start fwd again", err)
		case instruction := <-b.link.Instructions:
			b.obey(instruction)
		case <-b.Pools.Changed():
		case now := <-ticker.C:
			b.Access.Tick(now)
		}
	}
}

func (b *balancer) obey(instruction handover.Instruction) {
	if instruction.Backends != nil {
		b.Pools.Follow(*instruction.Backends)
	}
	if instruction.Orders != nil {
		b.Orders.Replace(instruction.Orders)
		b.Access.ObeyOrders()
	}
	if access := instruction.Access; access != nil {
		b.HTTP.FollowServices(access.Services)
		b.Access.Configure(acl.Config(access.Rules))
	}
}

// firstUsage is what this process and those before it have open, by PID.
func (b *balancer) firstUsage() map[int]*pool.Usage {
	usage := b.Pools.LingeringUsage()
	usage[os.Getpid()] = new(b.Pools.Usage())
	return usage
}
