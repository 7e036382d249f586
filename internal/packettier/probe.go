package packettier

import (
	"context"
	"fmt"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/health"
)

// Probe checks a backend by the way that its clients' packets take.
func (t *tier) Probe(ctx context.Context, member uint32, check *config.Health) error {
	current := t.plan.Load()
	if current == nil {
		return fmt.Errorf("%w: not forwarding yet", health.ErrInconclusive)
	}
	overruns := t.overruns()
	err := t.prober.Probe(ctx, member, current.ProbePaths(member), check)
	if err != nil && ctx.Err() != nil && t.overruns() != overruns {
		return fmt.Errorf("%w: the workers are overloaded, and may have lost the answer", health.ErrInconclusive)
	}
	return err
}

func (t *tier) overruns() uint64 {
	drops := map[string]uint64{}
	_ = t.Do(func() error { t.nics.Drops(drops); return nil }) // fails only after the stop
	return drops["rx_ring_full"]
}
