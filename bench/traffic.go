package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// floodTurn is the least length of a turn with new flows. A balancer that tracks only so
// many of them a second would spend all of a short turn within that allowance.
const floodTurn = time.Second

var (
	shortFlows = load{Traffic: wire.Traffic{Kind: wire.ShortFlows}}
	synFlood   = load{Traffic: wire.Traffic{Kind: wire.SYNFlood}}
	cookies    = load{Traffic: wire.Traffic{Kind: wire.Cookies}}
	denied     = load{wire.Traffic{Kind: wire.Denied}, 1_000}

	trafficLoads = []load{udp(1_000), udp(200_000), udp6(200_000), {wire.Traffic{Kind: wire.Established}, 200_000}, shortFlows, synFlood, cookies, denied}
)

// trafficModes returns a load's modes. The first is measured in all its variants, and the others by default.
func trafficModes(l load) []wire.Rewrite {
	switch {
	case l.Kind == wire.Cookies:
		return []wire.Rewrite{wire.FullNAT}
	case l == udp(200_000):
		return []wire.Rewrite{wire.IPIP, wire.GRE, wire.GUE, wire.DSR, wire.NAT, wire.FullNAT}
	}
	return []wire.Rewrite{wire.IPIP}
}

// trafficKinds measures fwd's variants, and the outside contenders, under each kind of traffic.
func (b *bench) trafficKinds(ctx context.Context, table *report.Table) error {
	floodRounds, _ := b.longTurns()
	table.Title, table.Columns = "Kinds of traffic", b.loopColumns()
	table.Method = fmt.Sprintf("The closed loop. fwd has `offload: false` unless it is marked: default has no such key, and on_change adds\n"+
		"`tracking: on_change`. Both run until 99%% of the frames go past the worker, by its own count, or for 10 s, before they are timed.\n"+
		"IPv6 adds 20 bytes to a frame, and its tunnels are IPv6 too. TCP frames have 62 bytes: an ACK with 8 of data, or a SYN with\n"+
		"an MSS and SACK. Of the flows of five packets %s are open at a time, and they expire after a second. A flood's SYNs each have a new\n"+
		"source, and meet a table full of half-open flows. With cookies, the SYN-ACK is checked and becomes the next SYN. Denied frames\n"+
		"do not come back, so the measured CPU sends %s whenever the worker sleeps, and fwd's drops must add up to them. The time to make\n"+
		"them is taken out, but not that to receive and free them.\n"+
		"%d rounds of %s, or %d of %s where new flows are forwarded.",
		withCommas(wire.ShortFlowsOpen), withCommas(rig.DeniedBurst), b.rounds, b.slice, floodRounds, max(b.slice, floodTurn))
	return b.forEachLoad(table, trafficLoads, func(l load) error {
		c := loopComparison{load: l, baselines: []string{rig.XDPLoop}, rounds: b.rounds, turn: b.slice}
		modes := listOr(b.chosenModes, trafficModes(l)...)
		for i, mode := range modes {
			for _, variant := range rig.VariantsOf(mode) {
				if variant == rig.Default || i == 0 && (variant == rig.Workers || l.Kind != wire.Denied) {
					c.fwds = append(c.fwds, rig.FwdOptions{Binary: b.fwd, Mode: mode, Variant: variant})
				}
			}
		}
		if l == udp(200_000) {
			c.baselines = append(c.baselines, rig.Nftables)
		}
		if l.Kind != wire.Cookies && l.Kind != wire.Denied {
			if slices.Contains(modes, wire.IPIP) {
				c.baselines = append(c.baselines, b.outsideNames()...)
			}
			if l.flows == rig.NewFlows {
				c.rounds, c.turn = floodRounds, max(b.slice, floodTurn)
			}
		}
		return b.compareLoops(ctx, table, c)
	})
}
