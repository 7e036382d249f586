package main

import (
	"cmp"
	"fmt"
	"slices"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// The columns that targets and the chart read.
const (
	columnMpps        = "mpps"
	columnNanoseconds = "ns_per_packet"
	columnP50         = "p50_us"
	columnGbits       = "iperf3_gbits"
	columnConnections = "connections_per_second"
	columnOfBare      = "of_bare_loop"
	columnOfNftables  = "of_nftables"
	columnOfXDP       = "of_xdp_loop"
	columnOfWorkers   = "of_offload_false"
	columnIPv6Time    = "ipv6_of_ipv4_time"
	columnXDPTime     = "of_xdp_loop_time"
	columnTwoWorkers  = "two_workers_of_one"
)

// fastXDPLoop is the Mpps of the XDP loop from which a machine counts as fast.
const fastXDPLoop = 10

var targets = []struct {
	section string
	load    load
	variant rig.Variant
	column  string
	bound   float64
}{
	{"loop", udp(1_000), rig.Workers, columnOfBare, 0.90},
	{"loop", udp(200_000), rig.Workers, columnOfBare, 0.88},
	{"loop", udp6(200_000), rig.Workers, columnOfBare, 0.88},
	{"loop", udp(1_000_000), rig.Workers, columnOfBare, 0.85},
	{"loop", udp(10_000_000), rig.Workers, columnOfBare, 0.85},
	{"loop", udp(rig.NewFlows), rig.Workers, columnOfBare, 0.70},
	{"loop", udp6(rig.NewFlows), rig.Workers, columnOfBare, 0.70},
	{"pipeline", udp(1_000), rig.Workers, columnXDPTime, 0.75},
	{"pipeline", udp(1_000_000), rig.Workers, columnXDPTime, 1.5},
	{"pipeline", udp(10_000_000), rig.Workers, columnXDPTime, 2.0},
	{"pipeline", udp(1_000), rig.Workers, columnIPv6Time, 1.3},
	{"pipeline", udp(1_000_000), rig.Workers, columnIPv6Time, 1.3},
	{"pipeline", udp(1_000_000), rig.Workers, columnTwoWorkers, 1.7},
	{"access", udp(200_000), rig.Workers, columnOfNoRules, 0.90},
	{"access", udp(rig.NewFlows), rig.Workers, columnOfNoRules, 0.90},
	{"traffic", udp(200_000), rig.Default, columnOfNftables, 1.10},
	{"traffic", shortFlows, rig.Default, columnOfWorkers, 1},
	{"traffic", cookies, rig.Default, columnOfWorkers, 5},
	{"traffic", denied, rig.Default, columnOfWorkers, 3},
}

// outsideTargets are ratios to the first outside contender, in ipip. A slow kernel
// adds the same time to each packet of both, which lowers the ceiling.
var outsideTargets = []struct {
	load       load
	variant    rig.Variant
	fast, slow float64
}{
	{udp(1_000), rig.Default, 1.8, 1.6},
	{udp(1_000), rig.OnChange, 1.5, 1.4},
	{udp(200_000), rig.Default, 1.7, 1.45},
	{udp(200_000), rig.OnChange, 3.3, 1.8},
	{udp6(200_000), rig.Default, 1.3, 1.1},
	{udp6(200_000), rig.OnChange, 3.0, 1.5},
	{shortFlows, rig.OnChange, 2.5, 1.6},
	{synFlood, rig.Default, 1.1, 1.1},
	{synFlood, rig.OnChange, 1.4, 1.3},
}

var (
	sectionLabels = map[string]string{"loop": "over veth", "pipeline": "pipeline", "access": "100,000 prefixes"}
	sectionLoads  = map[string][]load{"loop": loopLoads, "traffic": trafficLoads}
	sectionModes  = map[string]func(load) []wire.Rewrite{
		"loop": loopModes, "traffic": trafficModes, "pipeline": pipelineModes, "access": func(load) []wire.Rewrite { return commonModes },
	}
	baselineLabels = map[string]string{
		columnOfBare: rig.BareLoop, columnOfNftables: rig.Nftables, columnOfWorkers: "offload: false", columnIPv6Time: "IPv4's time, in IPv6",
		columnXDPTime: "XDP loop's time", columnTwoWorkers: "one worker, with two", columnOfNoRules: "fwd without rules",
	}
)

func (o *options) isChosen(section string, l load) bool {
	if loads, ok := sectionLoads[section]; ok {
		return slices.Contains(o.sections, section) && slices.Contains(o.chosenLoads(loads), l)
	}
	return slices.Contains(o.sections, section) && slices.Contains(o.flowsOr(l.flows), l.flows)
}

// addTargets lists the targets of the sections and cases that were chosen.
func (b *bench) addTargets() {
	for _, t := range targets {
		if !b.isChosen(t.section, t.load) {
			continue
		}
		b.addTarget(report.Target{
			What: cmp.Or(sectionLabels[t.section], string(t.variant)) + ", " + t.load.name(), Baseline: baselineLabels[t.column],
			Bound: t.bound, AtMost: t.column == columnXDPTime || t.column == columnIPv6Time,
		}, figureSource{t.section, t.load.name(), t.column, t.variant}, sectionModes[t.section](t.load))
	}
	if len(b.outside) > 0 {
		b.addOutsideTargets(b.outside[0].Name)
	}
	if slices.Contains(b.sections, "cores") {
		b.addSharedTargets()
	}
	if slices.Contains(b.sections, "failover") {
		b.addFailoverTargets()
	}
}

func (b *bench) addOutsideTargets(name string) {
	var xdpLoop float64
	for _, l := range b.chosenLoads(trafficLoads) {
		figure, _ := b.report.Find("traffic", l.name(), rig.XDPLoop, columnMpps)
		xdpLoop = max(xdpLoop, figure.Median)
	}
	for _, t := range outsideTargets {
		kind, bound := "slow", t.slow
		if xdpLoop >= fastXDPLoop {
			kind, bound = "fast", t.fast
		}
		if b.isChosen("traffic", t.load) {
			b.addTarget(report.Target{
				What: string(t.variant) + ", " + t.load.name(), Bound: bound,
				Baseline: fmt.Sprintf("%s, on a %s machine (XDP loop %.1f Mpps)", name, kind, xdpLoop),
			}, figureSource{"traffic", t.load.name(), ratioColumn(name), t.variant}, []wire.Rewrite{wire.IPIP})
		}
	}
}

// figureSource says where a target's figures are in the report.
type figureSource struct {
	section, caseName, column string
	variant                   rig.Variant
}

// addTarget adds a target for some modes to the report, with each one's figure.
func (b *bench) addTarget(target report.Target, from figureSource, modes []wire.Rewrite) {
	target.Modes = map[string]report.Figure{}
	for _, mode := range allModes {
		figure, ok := b.report.Find(from.section, from.caseName, rig.FwdOptions{Mode: mode, Variant: from.variant}.Name(), from.column)
		if !slices.Contains(modes, mode) {
			target.Exempt = append(target.Exempt, string(mode))
		} else if ok {
			target.Modes[string(mode)] = figure
		}
	}
	target.Evaluate()
	b.report.Targets = append(b.report.Targets, target)
}
