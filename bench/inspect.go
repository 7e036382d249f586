package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

const traceTime = 1500 * time.Millisecond

var inspections = []struct {
	command string
	limit   time.Duration // 0: a listing, which ends by itself
}{
	{"flows", 0},
	{"trace", traceTime},
	{"trace tcp", traceTime},
}

// inspectedMode picks one mode, to save time. It prefers fullnat, whose flows print longest.
func (b *bench) inspectedMode() wire.Rewrite {
	if slices.Contains(b.modes, wire.FullNAT) {
		return wire.FullNAT
	}
	return b.modes[0]
}

func (b *bench) addInspectionTable() *report.Table {
	table := &report.Table{Name: "inspection", Title: "Looking into a large table", Columns: []report.Column{
		{Key: "rows", Heading: "rows"},
		{Key: "seconds", Heading: "seconds", Decimals: 1},
		{Key: "command_cpu_seconds", Heading: "command's CPU seconds", Decimals: 1},
		{Key: "daemon_growth_mib", Heading: "daemon grows, MiB", Decimals: 1},
		{Key: "command_growth_mib", Heading: "command grows, MiB", Decimals: 1},
		{Key: "of_undisturbed", Heading: "forwarding, of undisturbed", Decimals: 2},
	}}
	table.Method = fmt.Sprintf("Each command runs once, in %s, into a pipe, while the closed loop runs over up to 250,000 of the flows. Its rate meanwhile is\n"+
		"divided by that just before and after. Growth is of resident memory, at its peak; the command's counts from its first output.\n"+
		"A trace runs for %s. `fwd trace` matches every packet, and `fwd trace tcp` none.", b.inspectedMode(), traceTime)
	b.report.Tables = append(b.report.Tables, table)
	return table
}

// inspect measures what it costs to list the flows, and to trace.
func (b *bench) inspect(ctx context.Context, table *report.Table, fwd *rig.Fwd) error {
	for _, i := range inspections {
		b.logf("%s, %s: fwd %s", table.Name, caseName(fwd.Flows), i.command)
		cost, err := fwd.Command(ctx, i.limit, strings.Fields(i.command)...)
		if err != nil {
			return err
		}
		figures := table.Add(caseName(fwd.Flows), "fwd "+i.command)
		figures["seconds"], figures["command_cpu_seconds"] = report.Of(cost.Length.Seconds()), report.Of(cost.CPU.Seconds())
		figures["daemon_growth_mib"], figures["of_undisturbed"] = report.Of(float64(cost.DaemonGrowth)/(1<<20)), report.Of(cost.RateRatio)
		if i.limit > 0 {
			continue
		}
		rows := cost.Lines - 1 // the heading
		figures["rows"], figures["command_growth_mib"] = report.Of(float64(rows)), report.Of(float64(cost.CommandGrowth)/(1<<20))
		if rows != fwd.Flows {
			return fmt.Errorf("fwd %s listed %d of %d flows", i.command, rows, fwd.Flows)
		}
	}
	return nil
}
