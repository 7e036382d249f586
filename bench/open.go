package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
)

// longTurns returns fewer and longer turns, for the sections whose queues take time to fill.
func (o *options) longTurns() (rounds int, length time.Duration) {
	return max(o.rounds/8, 1), 10 * o.slice
}

// openLoop offers frames without waiting for any to return.
func (b *bench) openLoop(ctx context.Context, table *report.Table) error {
	pktgen, generator := rig.HasPktgen(), "the kernel's pktgen"
	if !pktgen {
		generator = "the benchmark's own AF_XDP sender"
		if b.needPktgen {
			return errors.New("this kernel has no pktgen loaded; run `modprobe pktgen`, or leave out -pktgen")
		}
		table.Note("This kernel has no pktgen loaded. Where it is a module, run `modprobe pktgen` first to use it.")
	}
	rounds, length := b.longTurns()
	table.Title = "Open loop over veth, from " + generator
	table.Columns = []report.Column{
		{Key: "offered_mpps", Heading: "offered Mpps", Decimals: 3},
		{Key: "forwarded_mpps", Heading: "forwarded Mpps", Decimals: 3},
		{Key: "forwarded_gbits", Heading: "forwarded Gbit/s", Decimals: 2},
		{Key: "lost_percent", Heading: "% lost", Decimals: 2},
	}
	table.Method = fmt.Sprintf("One CPU sends UDP frames as fast as it can, and the reflector counts those that arrive correctly rewritten,\n"+
		"the last queued ones included. A veth receives on the sender's CPU, so the generator is often the limit, and\n"+
		"nftables, which does all its work there, slows it down and loses nothing. AF_XDP workers have a second CPU.\n"+
		"Sizes leave out the frame check sequence. %d rounds of %s.", rounds, length)
	return b.forEachCase(table, []int{1_000}, func(flows int) error {
		if flows == rig.NewFlows || flows > rig.MaxPktgenFlows {
			table.Note(fmt.Sprintf("The open loop takes up to %s standing flows, so other cases are left out.", withCommas(rig.MaxPktgenFlows)))
			return nil
		}
		return b.compareOpenLoops(ctx, table, rig.Setup{CPUs: b.cpus, Flows: flows, Pktgen: pktgen})
	})
}

func (b *bench) compareOpenLoops(ctx context.Context, table *report.Table, setup rig.Setup) error {
	rigs, _, err := b.buildRigs(ctx, table, setup, b.workersIn(b.modes), rig.BareLoop, rig.Nftables)
	if err != nil {
		return err
	}
	rounds, length := b.longTurns()
	for _, size := range []int{64, 512, 1500} {
		name := fmt.Sprintf("%s bytes, %s", withCommas(size), caseName(setup.Flows))
		b.logf("%s, %s: %d rounds of %d contenders", table.Name, name, rounds, len(rigs))
		floods, err := interleave(rounds, rigs, func(r *rig.Rig) (rig.Flood, error) { return r.Flood(ctx, size, length) })
		if err != nil {
			return err
		}
		for i, r := range rigs {
			addFloods(table.Add(name, r.Name), floods[i], size)
		}
	}
	return nil
}

func addFloods(figures map[string]report.Figure, floods []rig.Flood, size int) {
	forwarded := func(f rig.Flood) float64 { return float64(f.Forwarded) / f.Length.Seconds() }
	figures["offered_mpps"] = figureOf(floods, func(f rig.Flood) float64 { return millions(float64(f.Offered) / f.Length.Seconds()) })
	figures["forwarded_mpps"] = figureOf(floods, func(f rig.Flood) float64 { return millions(forwarded(f)) })
	figures["forwarded_gbits"] = figureOf(floods, func(f rig.Flood) float64 { return forwarded(f) * float64(8*size) / 1e9 })
	figures["lost_percent"] = figureOf(floods, func(f rig.Flood) float64 { return 100 * (1 - float64(f.Forwarded)/float64(f.Offered)) })
}
