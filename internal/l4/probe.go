package l4

import (
	"context"
	"fmt"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/xdp/nic"
)

// Probe checks a backend through the forwarding path, as a client's packet would reach it.
func (t *tier) Probe(ctx context.Context, member uint32, check *config.Health) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.closing, cancel)()
	err := t.whileOpen(func() error { return t.probe(ctx, member, check) })
	if t.closing.Err() != nil {
		return fmt.Errorf("%w: %w", health.ErrInconclusive, admin.ErrStopping)
	}
	return err
}

func (t *tier) probe(ctx context.Context, member uint32, check *config.Health) error {
	current := t.plan.Load()
	if current == nil {
		return fmt.Errorf("%w: not forwarding yet", health.ErrInconclusive)
	}
	before := nic.OverloadDrops(t.drops())
	var err error
	if check != nil {
		err = t.prober.Check(ctx, member, current.ProbePaths(member), check)
	} else {
		err = t.prober.Confirm(ctx, member, current.ConfirmationPaths(member))
	}
	if err == nil || ctx.Err() == nil {
		return err
	}
	// The probe timed out. That says nothing about the backend if this host may have dropped the
	// probe or its reply.
	if fault := t.nics.Status().Fault(); fault != nil {
		return fmt.Errorf("%w: %w", health.ErrInconclusive, fault)
	}
	if nic.OverloadDrops(t.drops()) != before || t.engine.Probes().Stalled() {
		return fmt.Errorf("%w: the workers are overloaded, and may have lost the answer", health.ErrInconclusive)
	}
	return err
}
