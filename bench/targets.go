package main

import (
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
	columnXDPTime     = "of_xdp_loop_time"
	columnTwoWorkers  = "two_workers_of_one"
)

var targets = []struct {
	section string
	flows   int
	column  string
	bound   float64
}{
	{"loop", 1_000, columnOfBare, 0.90},
	{"loop", 200_000, columnOfBare, 0.90},
	{"loop", 1_000_000, columnOfBare, 0.85},
	{"loop", 10_000_000, columnOfBare, 0.85},
	{"loop", rig.NewFlows, columnOfBare, 0.75},
	{"loop", 200_000, columnOfNftables, 1.10},
	{"pipeline", 1_000, columnXDPTime, 0.75},
	{"pipeline", 1_000_000, columnXDPTime, 1.5},
	{"pipeline", 10_000_000, columnXDPTime, 2.0},
	{"pipeline", 1_000_000, columnTwoWorkers, 1.7},
	{"access", 200_000, columnOfNoRules, 0.90},
	{"access", rig.NewFlows, columnOfNoRules, 0.90},
	{"offload", 1_000, columnOfXDP, 0.62},
	{"offload", 200_000, columnOfXDP, 0.33},
}

var (
	sectionLabels  = map[string]string{"loop": "over veth", "pipeline": "pipeline", "offload": "offload", "access": "100,000 prefixes"}
	baselineLabels = map[string]string{
		columnOfBare: rig.BareLoop, columnOfNftables: rig.Nftables, columnOfXDP: rig.XDPLoop,
		columnXDPTime: "XDP loop's time", columnTwoWorkers: "one worker, with two", columnOfNoRules: "fwd without rules",
	}
)

// addTargets lists the targets of the sections and flow counts that were chosen.
func (b *bench) addTargets() {
	for _, t := range targets {
		if !slices.Contains(b.sections, t.section) || !slices.Contains(b.flowsOr(t.flows), t.flows) {
			continue
		}
		b.addTarget(report.Target{
			What: sectionLabels[t.section] + ", " + caseName(t.flows), Baseline: baselineLabels[t.column], Bound: t.bound, AtMost: t.column == columnXDPTime,
		}, t.section, caseName(t.flows), t.column)
	}
	if slices.Contains(b.sections, "cores") {
		b.addSharedTargets()
	}
	if slices.Contains(b.sections, "failover") {
		b.addFailoverTargets()
	}
}

// addTarget adds a target to the report, with each mode's figure.
func (b *bench) addTarget(target report.Target, section, caseName, column string) {
	target.Modes = map[string]report.Figure{}
	for _, mode := range report.Modes {
		name := rig.FwdOptions{Mode: wire.Rewrite(mode), Offload: section == "offload"}.Name()
		if figure, ok := b.report.Find(section, caseName, name, column); ok {
			target.Modes[mode] = figure
		}
	}
	target.Evaluate()
	b.report.Targets = append(b.report.Targets, target)
}
