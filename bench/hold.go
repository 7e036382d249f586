package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/fwd/bench/internal/inmemory"
	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

const (
	offloadSuffix  = "+offload"
	pipelineSuffix = "+pipeline" // with a 2 after it, two workers
)

var holdBaselines = map[string]string{"xdp": rig.XDPLoop, "bare": rig.BareLoop, "nftables": rig.Nftables}

func holdNames() []string {
	names := slices.Sorted(maps.Keys(holdBaselines))
	for _, mode := range report.Modes {
		names = append(names, mode, mode+offloadSuffix, mode+pipelineSuffix, mode+pipelineSuffix+"2")
	}
	return names
}

// holdOne keeps one contender running, for a profiler to watch.
func (b *bench) holdOne(ctx context.Context, results io.Writer) error {
	flows := b.flowsOr(1_000)[0]
	if mode, second, ok := strings.Cut(b.hold, pipelineSuffix); ok {
		cpus := []int{b.cpus.Measured}
		if second != "" {
			cpus = append(cpus, b.cpus.Secondary)
		}
		p, err := inmemory.New(ctx, inmemory.Case{Mode: wire.Rewrite(mode), Flows: flows}, cpus...)
		if err != nil {
			return err
		}
		defer p.Close()
		return b.profiled(func() error { return b.keepRunning(ctx, p.Run, flows, results) })
	}
	r, err := b.newHoldRig(ctx, rig.Setup{CPUs: b.cpus, Flows: flows})
	if err != nil {
		return err
	}
	defer r.Close()
	return b.keepRunning(ctx, r.Run, flows, results)
}

func (b *bench) keepRunning(ctx context.Context, run runner, flows int, results io.Writer) error {
	b.logf("%s is warm, with %s: perf record -g -C %d -- sleep 5", b.hold, caseName(flows), b.cpus.Measured)
	for left := b.holdFor; left > 0; left -= time.Second {
		rate, err := run(ctx, min(left, time.Second))
		if err != nil {
			return err
		}
		fmt.Fprintf(results, "%.3f Mpps, %.1f ns a packet\n", millions(rate), nanosecondsEach(rate))
	}
	return nil
}

func (b *bench) newHoldRig(ctx context.Context, setup rig.Setup) (*rig.Rig, error) {
	if baseline, ok := holdBaselines[b.hold]; ok {
		return newBaseline(ctx, baseline, setup)
	}
	mode, offload := strings.CutSuffix(b.hold, offloadSuffix)
	fwd, err := rig.NewFwd(ctx, setup, rig.FwdOptions{Binary: b.fwd, Mode: wire.Rewrite(mode), Offload: offload})
	if err != nil {
		return nil, err
	}
	return fwd.Rig, nil
}
