package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

var loopLoads = []load{udp(1_000), udp(200_000), udp6(200_000), udp(1_000_000), udp(10_000_000), udp(rig.NewFlows), udp6(rig.NewFlows)}

// loopModes leaves gre and gue to the cases that have targets for them, to save time.
func loopModes(l load) []wire.Rewrite {
	if l.flows == 200_000 || l.flows == rig.NewFlows {
		return allModes
	}
	return commonModes
}

func (o *options) loopColumns() []report.Column {
	columns := []report.Column{{Key: columnMpps, Heading: "Mpps", Decimals: 2}}
	for _, name := range o.outsideNames() {
		columns = append(columns, report.Column{Key: ratioColumn(name), Heading: "of " + name, Decimals: 3})
	}
	return append(columns, []report.Column{
		{Key: columnOfBare, Heading: "of the bare loop", Decimals: 3},
		{Key: columnOfNftables, Heading: "of nftables", Decimals: 3},
		{Key: columnOfXDP, Heading: "of the XDP loop", Decimals: 3},
		{Key: columnOfWorkers, Heading: "of offload: false", Decimals: 3},
		{Key: "bypassed_percent", Heading: "% past the worker", Decimals: 1},
		{Key: "lost_frames", Heading: "frames lost"},
	}...)
}

// ratioColumn returns the column of fwd's ratio to a baseline or an outside contender.
func ratioColumn(name string) string {
	return cmp.Or(map[string]string{rig.BareLoop: columnOfBare, rig.Nftables: columnOfNftables, rig.XDPLoop: columnOfXDP}[name], "of_outside_"+name)
}

// closedLoop measures capacity over veth.
func (b *bench) closedLoop(ctx context.Context, table *report.Table) error {
	table.Title, table.Columns = "Closed loop over veth", b.loopColumns()
	table.Method = fmt.Sprintf("%d UDP frames of %d bytes go round one veth pair on one CPU, which also runs the reflector.\n"+
		"It checks every frame's MACs, addresses, ports, checksums and tunnel header, and turns it into a packet of the\n"+
		"next flow, in scattered order. There are %d backends. fwd's table is filled first, a large one from saved\n"+
		"flows as after a restart. It has room for a million flows or a quarter more than it holds.\n"+
		"When every packet is a new flow the table is full, so each also evicts one. fwd has `offload: false`.\n"+
		"IPv6 adds 20 bytes to a frame, and its tunnels are IPv6 too.\n"+
		"%d rounds of %s.", rig.InFlight, wire.FrameSize, wire.Backends, b.rounds, b.slice)
	return b.forEachLoad(table, loopLoads, func(l load) error {
		return b.compareLoops(ctx, table, loopComparison{
			load: l, fwds: b.workersIn(listOr(b.chosenModes, loopModes(l)...)), baselines: []string{rig.BareLoop, rig.Nftables, rig.XDPLoop},
			rounds: b.rounds, turn: b.slice,
		})
	})
}

// loopComparison is some fwds beside some baselines, under one load.
type loopComparison struct {
	load
	fwds      []rig.FwdOptions
	baselines []string
	rounds    int
	turn      time.Duration
}

func (b *bench) compareLoops(ctx context.Context, table *report.Table, c loopComparison) error {
	b.logf("%s, %s: filling the tables", table.Name, c.name())
	rigs, fwds, err := b.buildRigs(ctx, table, rig.Setup{CPUs: b.cpus, Traffic: c.Traffic, Flows: c.flows}, c.fwds, c.baselines...)
	if err != nil || len(fwds) == 0 {
		return err
	}
	for _, fwd := range fwds {
		if err := fwd.Refresh(ctx); err != nil {
			return err
		}
	}
	b.logf("%s, %s: %d rounds of %d contenders", table.Name, c.name(), c.rounds, len(rigs))
	rates, err := interleave(c.rounds, rigs, func(r *rig.Rig) (float64, error) { return r.Measure(ctx, c.turn) })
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
		figures := table.Add(c.name(), r.Name)
		figures[columnMpps], figures["lost_frames"] = figureOf(rates[i], millions), report.Of(float64(r.Lost))
		if i >= len(fwds) {
			continue
		}
		for j := len(fwds); j < len(rigs); j++ {
			figures[ratioColumn(rigs[j].Name)] = report.Ratio(rates[i], rates[j])
		}
		if fwds[i].Variant == rig.Workers {
			continue
		}
		figures["bypassed_percent"] = report.Of(100 * bypassed)
		for j, other := range fwds {
			if other.Mode == fwds[i].Mode && other.Variant == rig.Workers {
				figures[columnOfWorkers] = report.Ratio(rates[i], rates[j])
			}
		}
	}
	return nil
}
