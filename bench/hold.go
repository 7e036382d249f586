package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

const offloadSuffix = "+offload"

var peerNames = map[string]string{"xdp": rig.XDPLoop, "bare": rig.BareLoop, "nftables": rig.Nftables}

func holdable() []string {
	names := slices.Sorted(maps.Keys(peerNames))
	for _, mode := range report.Modes {
		names = append(names, mode, mode+offloadSuffix)
	}
	return names
}

// holdOne keeps one contender's closed loop running, for a profiler to watch.
func (b *bench) holdOne(ctx context.Context, results io.Writer) error {
	r, err := b.newHeld(ctx, rig.Setup{CPUs: b.cpus, Flows: b.flowsOr(1_000)[0]})
	if err != nil {
		return err
	}
	defer r.Close()
	b.say("%s is warm, with %s: perf record -g -C %d -- sleep 5", r.Name, caseName(r.Flows), b.cpus.Measured)
	for left := b.holdFor; left > 0; left -= time.Second {
		rate, err := r.Run(ctx, min(left, time.Second))
		if err != nil {
			return err
		}
		fmt.Fprintf(results, "%.3f Mpps, %.1f ns a packet\n", millions(rate), 1e9/rate)
	}
	return nil
}

func (b *bench) newHeld(ctx context.Context, setup rig.Setup) (*rig.Rig, error) {
	if peer, ok := peerNames[b.hold]; ok {
		return newPeer(ctx, peer, setup)
	}
	mode, offload := strings.CutSuffix(b.hold, offloadSuffix)
	fwd, err := rig.NewFwd(ctx, setup, rig.FwdOptions{Binary: b.fwd, Mode: wire.Rewrite(mode), Offload: offload})
	if err != nil {
		return nil, err
	}
	return fwd.Rig, nil
}
