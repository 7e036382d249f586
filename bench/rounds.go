package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// interleave gives each contender one turn a round, in a new order each time
// so that none always follows the same other. It returns each one's samples.
func interleave[Contender, Sample any](rounds int, contenders []Contender, turn func(Contender) (Sample, error)) ([][]Sample, error) {
	samples := make([][]Sample, len(contenders))
	for range rounds {
		for _, i := range rand.Perm(len(contenders)) {
			sample, err := turn(contenders[i])
			if err != nil {
				return nil, err
			}
			samples[i] = append(samples[i], sample)
		}
	}
	return samples, nil
}

// figureOf summarises one quantity of some samples.
func figureOf[Sample any](samples []Sample, quantity func(Sample) float64) report.Figure {
	values := make([]float64, len(samples))
	for i, sample := range samples {
		values[i] = quantity(sample)
	}
	return report.Of(values...)
}

func millions(rate float64) float64 { return rate / 1e6 }

// noteUnavailable turns the absence of a contender into a note, and passes on
// any other error.
func noteUnavailable(table *report.Table, err error) error {
	if errors.Is(err, rig.ErrUnavailable) {
		table.Note(err.Error())
		return nil
	}
	return err
}

// endComparison closes a comparison's contenders, and returns its error unless that became a note.
func (b *bench) endComparison(table *report.Table, err error) error {
	return errors.Join(noteUnavailable(table, err), b.contenders.Close())
}

// forEachCase runs a comparison for each flow count that was asked for, or else for the defaults.
func (b *bench) forEachCase(table *report.Table, defaults []int, compare func(flows int) error) error {
	for _, flows := range b.flowsOr(defaults...) {
		if err := b.endComparison(table, compare(flows)); err != nil {
			return fmt.Errorf("%s: %w", caseName(flows), err)
		}
	}
	return nil
}

// forEachMode runs a comparison for each mode, one after the other.
func (b *bench) forEachMode(table *report.Table, modes []wire.Rewrite, compare func(rig.FwdOptions) error) error {
	for _, o := range b.workersIn(modes) {
		if err := b.endComparison(table, compare(o)); err != nil {
			return err
		}
	}
	return nil
}

// startFwd starts a fwd that lasts until the comparison ends.
func (b *bench) startFwd(ctx context.Context, setup rig.Setup, o rig.FwdOptions) (*rig.Fwd, error) {
	fwd, err := rig.NewFwd(ctx, setup, o)
	if err == nil {
		b.contenders.OnClose(fwd.Close)
	}
	return fwd, err
}

// workersIn returns a fwd without offload for each mode.
func (b *bench) workersIn(modes []wire.Rewrite) (all []rig.FwdOptions) {
	for _, mode := range modes {
		all = append(all, rig.FwdOptions{Binary: b.fwd, Mode: mode})
	}
	return all
}

// buildRigs builds a rig for each fwd, and then one for each baseline. The
// first rigs are those of fwds.
func (b *bench) buildRigs(ctx context.Context, table *report.Table, setup rig.Setup, all []rig.FwdOptions, baselines ...string) (rigs []*rig.Rig, fwds []*rig.Fwd, err error) {
	started, errs := b.startInPairs(ctx, setup, all)
	for i, fwd := range started {
		err = errors.Join(err, noteUnavailable(table, errs[i]))
		if fwd != nil {
			rigs, fwds = append(rigs, fwd.Rig), append(fwds, fwd)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	for _, name := range baselines {
		baseline, err := b.newBaseline(ctx, name, setup)
		if err == nil {
			b.contenders.OnClose(baseline.Close)
			rigs = append(rigs, baseline)
		} else if err := noteUnavailable(table, err); err != nil {
			return nil, nil, err
		}
	}
	return rigs, fwds, nil
}

// startInPairs starts and fills several fwds, on both CPUs at once.
func (b *bench) startInPairs(ctx context.Context, setup rig.Setup, all []rig.FwdOptions) ([]*rig.Fwd, []error) {
	fwds, errs := make([]*rig.Fwd, len(all)), make([]error, len(all))
	var filling sync.WaitGroup
	for first, cpu := range []int{setup.CPUs.Measured, setup.CPUs.Secondary} {
		filling.Go(func() {
			own := setup
			own.CPUs = rig.CPUs{Measured: cpu, Secondary: cpu}
			for i := first; i < len(all); i += 2 {
				fwds[i], errs[i] = b.startFwd(ctx, own, all[i])
				if errs[i] == nil {
					errs[i] = fwds[i].MoveTo(setup.CPUs)
				}
			}
		})
	}
	filling.Wait()
	return fwds, errs
}

func (b *bench) newBaseline(ctx context.Context, name string, setup rig.Setup) (*rig.Rig, error) {
	switch name {
	case rig.XDPLoop:
		return rig.NewXDPLoop(setup)
	case rig.BareLoop:
		return rig.NewBareLoop(setup)
	case rig.Nftables:
		return rig.NewNftables(ctx, setup)
	}
	return rig.NewOutside(ctx, setup, b.outside[slices.Index(b.outsideNames(), name)])
}
