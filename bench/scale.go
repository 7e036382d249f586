package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
)

const (
	// The memory of a fwd with this small table is subtracted from that of a large one.
	smallFlows, smallCapacity = 16, 1024
	// Reloads go on until the garbage collector has run minCollections times, up to maxReloads.
	minCollections, maxReloads = 3, 500
)

// scale measures what a large table costs.
func (b *bench) scale(ctx context.Context, table *report.Table) error {
	table.Title = "Memory, GC and reloads with a large table"
	table.Columns = []report.Column{
		{Key: "resident_mib", Heading: "resident MiB"},
		{Key: "bytes_per_flow", Heading: "bytes a flow", Decimals: 1},
		{Key: "start_seconds", Heading: "start, seconds", Decimals: 1},
		{Key: "reload_ms", Heading: "reload, ms", Decimals: 2},
		{Key: "collections", Heading: "GCs"},
		{Key: "gc_pause_ms", Heading: "GC pause, ms", Decimals: 3},
		{Key: "longest_gc_pause_ms", Heading: "longest", Decimals: 3},
		{Key: "lost_frames", Heading: "frames lost"},
	}
	table.Method = fmt.Sprintf("Bytes a flow is the resident memory of `fwd run` above that of one with a tiny table, divided by the flows,\n"+
		"so it includes the fifth of the table that is free. A start includes restoring the flows, if they are many.\n"+
		"Then, with the closed loop running, reloads add and remove\n"+
		"a backend in turn, each timed from the request to the answer: %d of them, or more until their garbage has caused\n"+
		"%d collections. The pauses, two a collection, come from GODEBUG=gctrace=1.", b.rounds, minCollections)
	inspected := b.addInspectionTable()
	return b.forEachCase(table, []int{10_000_000}, func(flows int) error {
		if flows == rig.NewFlows {
			table.Note("This needs a number of standing flows, so the case of new ones is left out.")
			return nil
		}
		return b.forEachMode(table, b.extremeModes(), func(o rig.FwdOptions) error { return b.measureScale(ctx, table, inspected, flows, o) })
	})
}

func (b *bench) measureScale(ctx context.Context, table, inspected *report.Table, flows int, o rig.FwdOptions) error {
	b.logf("%s, %s: %s", table.Name, caseName(flows), o.Name())
	o.Capacity, o.Wrapper = max(flows+flows/4, smallCapacity), []string{"env", "GODEBUG=gctrace=1"}
	base, err := b.baseResident(ctx, o)
	if err != nil {
		return err
	}
	fwd, err := b.startFwd(ctx, rig.Setup{CPUs: b.cpus, Flows: flows, Unconfirmed: true}, o)
	if err != nil {
		return err
	}
	resident, err := fwd.Resident()
	if err != nil {
		return err
	}
	if o.Mode == b.inspectedMode() {
		if err := b.inspect(ctx, inspected, fwd); err != nil {
			return err
		}
	}
	var reloads, pauses []float64
	lost, earlier := fwd.Lost, len(gcPauses(fwd.Instance.Output()))
	err = fwd.WithTraffic(ctx, func() error {
		for n := 0; n < b.rounds || len(pauses) < 2*minCollections && n < maxReloads; n++ {
			took, err := fwd.Reload(ctx, n%2 == 0)
			if err != nil {
				return err
			}
			reloads, pauses = append(reloads, milliseconds(took)), gcPauses(fwd.Instance.Output())[earlier:]
		}
		return nil
	})
	if err == nil {
		_, err = fwd.Audit(ctx)
	}
	if err != nil {
		return err
	}
	figures := table.Add(caseName(flows), fwd.Name)
	figures["resident_mib"], figures["bytes_per_flow"] = report.Of(float64(resident>>20)), report.Of(float64(resident-base)/float64(flows))
	figures["start_seconds"] = report.Of(fwd.StartTime.Seconds())
	figures["reload_ms"], figures["lost_frames"] = report.Of(reloads...), report.Of(float64(fwd.Lost-lost))
	figures["collections"] = report.Of(float64(len(pauses) / 2))
	if len(pauses) > 0 {
		figures["gc_pause_ms"], figures["longest_gc_pause_ms"] = report.Of(pauses...), report.Of(slices.Max(pauses))
	}
	return nil
}

func (b *bench) baseResident(ctx context.Context, o rig.FwdOptions) (int, error) {
	o.Capacity = smallCapacity
	fwd, err := rig.NewFwd(ctx, rig.Setup{CPUs: b.cpus, Flows: smallFlows}, o)
	if err != nil {
		return 0, err
	}
	resident, err := fwd.Resident()
	return resident, errors.Join(err, fwd.Close())
}

var gcLine = regexp.MustCompile(`gc \d+ @\S+ \d+%: ([\d.]+)\+[\d.]+\+([\d.]+) ms clock`)

// gcPauses lists, in milliseconds, the two times that each traced collection stopped the world.
func gcPauses(log string) (pauses []float64) {
	for _, match := range gcLine.FindAllStringSubmatch(log, -1) {
		before, err1 := strconv.ParseFloat(match[1], 64)
		after, err2 := strconv.ParseFloat(match[2], 64)
		if err1 == nil && err2 == nil {
			pauses = append(pauses, before, after)
		}
	}
	return pauses
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
