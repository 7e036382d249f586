package main

import (
	"cmp"
	"context"
	"errors"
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
	pipelineSuffix = "+pipeline" // with a 2 after it, two workers
	holdHelp       = "xdp, bare, nftables, the name of a -contender, or a mode, which has offload: false unless " +
		"+default, +on_change, +pipeline or +pipeline2 follows it"
)

var holdBaselines = map[string]string{"xdp": rig.XDPLoop, "bare": rig.BareLoop, "nftables": rig.Nftables}

func (o *options) holdNames() []string {
	names := slices.AppendSeq(o.outsideNames(), maps.Keys(holdBaselines))
	for _, mode := range report.Modes {
		names = append(names, mode+pipelineSuffix, mode+pipelineSuffix+"2")
		for _, variant := range rig.VariantsOf(wire.Rewrite(mode)) {
			names = append(names, strings.TrimSuffix(mode+"+"+string(variant), "+"))
		}
	}
	return names
}

func (o *options) heldLoad() load {
	return loadOf(listOr(o.traffic, wire.Traffic{})[0], o.flowsOr(1_000)[0])
}

// holdOne keeps one contender running, for a profiler to watch.
func (b *bench) holdOne(ctx context.Context, results io.Writer) error {
	l := b.heldLoad()
	if mode, second, ok := strings.Cut(b.hold, pipelineSuffix); ok {
		cpus := []int{b.cpus.Measured}
		if second != "" {
			cpus = append(cpus, b.cpus.Secondary)
		}
		p, err := inmemory.New(ctx, inmemory.Case{Mode: wire.Rewrite(mode), Flows: l.flows, IPv6: l.IPv6}, cpus...)
		if err != nil {
			return err
		}
		defer p.Close()
		return b.profiled(func() error { return b.keepRunning(ctx, p.Run, results) })
	}
	r, err := b.newHoldRig(ctx, rig.Setup{CPUs: b.cpus, Traffic: l.Traffic, Flows: l.flows})
	if err != nil {
		return err
	}
	return errors.Join(b.keepRunning(ctx, r.Run, results), r.Close())
}

func (b *bench) keepRunning(ctx context.Context, run runner, results io.Writer) error {
	b.logf("%s is warm, with %s: perf record -g -C %d -- sleep 5", b.hold, b.heldLoad().name(), b.cpus.Measured)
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
	if baseline, ok := holdBaselines[b.hold]; ok || slices.Contains(b.outsideNames(), b.hold) {
		return b.newBaseline(ctx, cmp.Or(baseline, b.hold), setup)
	}
	mode, variant, _ := strings.Cut(b.hold, "+")
	fwd, err := rig.NewFwd(ctx, setup, rig.FwdOptions{Binary: b.fwd, Mode: wire.Rewrite(mode), Variant: rig.Variant(variant)})
	if err != nil {
		return nil, err
	}
	return fwd.Rig, nil
}
