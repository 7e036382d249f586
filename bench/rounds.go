package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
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

// rigSet holds the rigs of one comparison.
type rigSet struct {
	rigs []*rig.Rig
	fwds map[*rig.Rig]*rig.Fwd
}

// buildRigs builds a rig for each baseline, and one for fwd in each mode. The set
// must be closed, also after an error.
func (b *bench) buildRigs(ctx context.Context, table *report.Table, setup rig.Setup, offload bool, baselines ...string) (*rigSet, error) {
	f := &rigSet{fwds: map[*rig.Rig]*rig.Fwd{}}
	var all []rig.FwdOptions
	for _, mode := range b.modes {
		all = append(all, rig.FwdOptions{Binary: b.fwd, Mode: mode, Offload: offload})
	}
	fwds, errs := startInPairs(ctx, setup, all)
	for i, fwd := range fwds {
		errs[i] = noteUnavailable(table, errs[i])
		if fwd != nil {
			f.rigs, f.fwds[fwd.Rig] = append(f.rigs, fwd.Rig), fwd
		}
	}
	if err := errors.Join(errs...); err != nil {
		return f, err
	}
	for _, name := range baselines {
		baseline, err := newBaseline(ctx, name, setup)
		if err == nil {
			f.rigs = append(f.rigs, baseline)
		} else if err := noteUnavailable(table, err); err != nil {
			return f, err
		}
	}
	return f, nil
}

// startInPairs starts and fills several fwds, on both CPUs at once.
func startInPairs(ctx context.Context, setup rig.Setup, all []rig.FwdOptions) ([]*rig.Fwd, []error) {
	fwds, errs := make([]*rig.Fwd, len(all)), make([]error, len(all))
	var filling sync.WaitGroup
	for first, cpu := range []int{setup.CPUs.Measured, setup.CPUs.Secondary} {
		filling.Go(func() {
			own := setup
			own.CPUs = rig.CPUs{Measured: cpu, Secondary: cpu}
			for i := first; i < len(all); i += 2 {
				fwds[i], errs[i] = rig.NewFwd(ctx, own, all[i])
				if errs[i] == nil {
					errs[i] = fwds[i].MoveTo(setup.CPUs)
				}
			}
		})
	}
	filling.Wait()
	return fwds, errs
}

func newBaseline(ctx context.Context, name string, setup rig.Setup) (*rig.Rig, error) {
	switch name {
	case rig.XDPLoop:
		return rig.NewXDPLoop(setup)
	case rig.BareLoop:
		return rig.NewBareLoop(setup)
	}
	return rig.NewNftables(ctx, setup)
}

func (f *rigSet) close() (err error) {
	for _, r := range f.rigs {
		err = errors.Join(err, r.Close())
	}
	return err
}
