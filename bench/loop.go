package main

import (
	"context"
	"fmt"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

var loopColumns = []report.Column{
	{Key: columnMpps, Heading: "Mpps", Decimals: 2},
	{Key: columnOfBare, Heading: "of the bare loop", Decimals: 3},
	{Key: columnOfNftables, Heading: "of nftables", Decimals: 3},
	{Key: columnOfXDP, Heading: "of the XDP loop", Decimals: 3},
	{Key: "bypassed_percent", Heading: "% past the worker", Decimals: 1},
	{Key: "lost_frames", Heading: "frames lost"},
}

var ratioColumns = map[string]string{rig.BareLoop: columnOfBare, rig.Nftables: columnOfNftables, rig.XDPLoop: columnOfXDP}

// closedLoop measures capacity over veth.
func (b *bench) closedLoop(ctx context.Context, table *report.Table) error {
	table.Title, table.Columns = "Closed loop over veth", loopColumns
	table.Method = fmt.Sprintf("%d UDP frames of %d bytes go round one veth pair on one CPU, which also runs the reflector.\n"+
		"It checks every frame's MACs, addresses, ports, checksums and tunnel header, and turns it into a packet of the\n"+
		"next flow, in scattered order. There are %d backends. fwd's table is filled first, a large one from saved\n"+
		"flows as after a restart. It has room for a million flows or a quarter more than it holds.\n"+
		"When every packet is a new flow the table is full, so each also evicts one.\n"+
		"%d rounds of %s.", rig.InFlight, wire.FrameSize, wire.Backends, b.rounds, b.slice)
	return b.forEachCase(table, []int{1_000, 200_000, 1_000_000, 10_000_000, rig.NewFlows}, func(flows int) error {
		return b.compareLoops(ctx, table, flows, false, rig.BareLoop, rig.Nftables, rig.XDPLoop)
	})
}

// offload is closedLoop with the flow cache on.
func (b *bench) offload(ctx context.Context, table *report.Table) error {
	table.Title, table.Columns = "Closed loop with offload", loopColumns
	table.Method = "The same loop with `offload: true`, once the flows have become busy. The share of frames that went past\n" +
		"the worker comes from its own count of frames received."
	return b.forEachCase(table, []int{1_000, 200_000}, func(flows int) error {
		if flows == rig.NewFlows {
			table.Note("A flow of one packet is never offloaded, so that case is left out.")
			return nil
		}
		return b.compareLoops(ctx, table, flows, true, rig.XDPLoop)
	})
}

// compareLoops measures fwd beside some baselines at one number of flows.
func (b *bench) compareLoops(ctx context.Context, table *report.Table, flows int, offload bool, baselines ...string) error {
	b.logf("%s, %s: filling the tables", table.Name, caseName(flows))
	rigs, fwds, err := b.buildRigs(ctx, table, rig.Setup{CPUs: b.cpus, Flows: flows}, offload, baselines...)
	if err != nil || len(fwds) == 0 {
		return err
	}
	b.logf("%s, %s: %d rounds of %d contenders", table.Name, caseName(flows), b.rounds, len(rigs))
	rates, err := interleave(b.rounds, rigs, func(r *rig.Rig) (float64, error) { return r.Measure(ctx, b.slice) })
	if err != nil {
		return err
	}
	for i, r := range rigs {
		var bypassed float64
		if i < len(fwds) {
			bypassed, err = fwds[i].Audit(ctx)
			if err != nil {
				return err
			}
		}
		figures := table.Add(caseName(flows), r.Name)
		figures[columnMpps], figures["lost_frames"] = figureOf(rates[i], millions), report.Of(float64(r.Lost))
		if i >= len(fwds) {
			continue
		}
		for j, baseline := range rigs {
			if column, ok := ratioColumns[baseline.Name]; ok {
				figures[column] = report.Ratio(rates[i], rates[j])
			}
		}
		if offload {
			figures["bypassed_percent"] = report.Of(100 * bypassed)
		}
	}
	return nil
}
