package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/pprof"
	"time"

	"example.com/fwd/bench/internal/inmemory"
	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// maxFlowsForAllSets avoids the memory and time that more large tables would take.
const maxFlowsForAllSets = 1_000_000

// The sets of workers that take turns.
const (
	oneWorker   = iota
	otherWorker // alone on the second CPU
	twoWorkers
	ipv6Worker
)

// runner gives a contender a turn of some length, and returns its packets a second.
type runner func(context.Context, time.Duration) (float64, error)

var pipelineColumns = []report.Column{
	{Key: columnNanoseconds, Heading: "ns a packet", Decimals: 1},
	{Key: columnMpps, Heading: "Mpps", Decimals: 1},
	{Key: columnXDPTime, Heading: "of the XDP loop's time", Decimals: 3},
	{Key: "ipv6_ns_per_packet", Heading: "ns in IPv6", Decimals: 1},
	{Key: columnIPv6Time, Heading: "IPv6 of IPv4's time", Decimals: 2},
	{Key: "two_workers_mpps", Heading: "Mpps, two workers", Decimals: 1},
	{Key: columnTwoWorkers, Heading: "two workers of one", Decimals: 2},
}

// pipeline measures the forwarding logic alone, which the kernel's copy path hides on a veth.
func (b *bench) pipeline(ctx context.Context, table *report.Table) error {
	table.Title = "The pipeline alone, in memory"
	table.Columns = pipelineColumns
	table.Method = fmt.Sprintf("fwd's own pipeline takes batches of %d UDP frames of %d bytes, of flows in scattered order, to %d backends.\n"+
		"Timed: parsing, lookup, tracking, counters, rewriting and the expiry sweep. Not timed: writing the frames before\n"+
		"a batch, which leaves them in the CPU's cache, and checking every byte of each after it. One wrong frame fails\n"+
		"the run. The XDP loop's time is a whole trip round its veth, reflector included. Two workers share a table, have\n"+
		"half the flows each, and start every batch together; they are set beside the mean of one worker on each of\n"+
		"their CPUs. IPv6 adds 20 bytes to a frame, and its tunnels are IPv6 too. %d rounds of %s.",
		inmemory.BatchSize, wire.FrameSize, wire.Backends, b.rounds, b.slice)
	return b.profiled(func() error {
		return b.forEachCase(table, []int{1_000, 1_000_000, 10_000_000}, func(flows int) error { return b.comparePipelines(ctx, table, flows) })
	})
}

func pipelineModes(l load) []wire.Rewrite {
	if l.flows > maxFlowsForAllSets {
		return commonModes
	}
	return allModes
}

func (b *bench) comparePipelines(ctx context.Context, table *report.Table, flows int) error {
	xdp, err := rig.NewXDPLoop(rig.Setup{CPUs: b.cpus, Flows: flows})
	if err != nil {
		return err
	}
	b.contenders.OnClose(xdp.Close)
	rates, err := b.compareWorkerSets(ctx, table, caseName(flows), listOr(b.chosenModes, pipelineModes(udp(flows))...), inmemory.Case{Flows: flows}, xdp.Measure)
	if err == nil {
		addRates(table.Add(caseName(flows), xdp.Name), rates[0])
	}
	return err
}

// compareWorkerSets adds a row for each mode of a case, and returns every
// contender's rates. If the XDP loop is given, it takes turns too, and its rates
// come first. IPv6 is measured only then.
func (b *bench) compareWorkerSets(ctx context.Context, table *report.Table, name string, modes []wire.Rewrite, c inmemory.Case, xdp ...runner) ([][]float64, error) {
	b.logf("%s, %s: filling the tables", table.Name, name)
	workerSets := map[int][]int{oneWorker: {b.cpus.Measured}}
	if b.cpus.Secondary == b.cpus.Measured {
		table.Note("Two workers need two CPUs.")
	} else if c.Flows <= maxFlowsForAllSets {
		workerSets[otherWorker], workerSets[twoWorkers] = []int{b.cpus.Secondary}, []int{b.cpus.Measured, b.cpus.Secondary}
	}
	if xdp != nil && c.Flows <= maxFlowsForAllSets {
		workerSets[ipv6Worker] = workerSets[oneWorker]
	}
	type entry struct {
		mode      wire.Rewrite
		workerSet int
	}
	runners, index := xdp, map[entry]int{}
	for _, mode := range modes {
		c.Mode = mode
		if !c.Possible() {
			continue
		}
		for workerSet, cpus := range workerSets {
			c.IPv6 = workerSet == ipv6Worker
			p, err := inmemory.New(ctx, c, cpus...)
			if err == nil {
				defer p.Close()
				index[entry{mode, workerSet}], runners = len(runners), append(runners, p.Run)
			} else if err := noteUnavailable(table, err); err != nil {
				return nil, err
			}
		}
	}
	b.logf("%s, %s: %d rounds of %d contenders", table.Name, name, b.rounds, len(runners))
	rates, err := interleave(b.rounds, runners, func(run runner) (float64, error) { return run(ctx, b.slice) })
	if err != nil {
		return nil, err
	}
	for _, mode := range modes {
		one, ok := index[entry{mode, oneWorker}]
		if !ok {
			continue
		}
		figures := table.Add(name, rig.FwdOptions{Mode: mode}.Name())
		addRates(figures, rates[one])
		if xdp != nil {
			figures[columnXDPTime] = report.Ratio(rates[0], rates[one])
		}
		if ipv6, ok := index[entry{mode, ipv6Worker}]; ok {
			figures["ipv6_ns_per_packet"], figures[columnIPv6Time] = figureOf(rates[ipv6], nanosecondsEach), report.Ratio(rates[one], rates[ipv6])
		}
		other, hasOther := index[entry{mode, otherWorker}]
		if two, hasTwo := index[entry{mode, twoWorkers}]; hasOther && hasTwo {
			addTwoWorkers(table, figures, rates[two], rates[one], rates[other])
		}
	}
	return rates, nil
}

func addRates(figures map[string]report.Figure, rates []float64) {
	figures[columnNanoseconds], figures[columnMpps] = figureOf(rates, nanosecondsEach), figureOf(rates, millions)
}

// addTwoWorkers records the gain of two workers over one. The baseline is the mean
// of a single worker on each CPU, because one of two virtual CPUs can be 50%
// faster than the other for minutes.
//
// An implausible gain is left out. It arises on a busy machine, where two workers
// are mostly preempted while they wait for each other, which is not timed.
func addTwoWorkers(table *report.Table, figures map[string]report.Figure, two, one, other []float64) {
	const maxGain = 2.3 // above 2, because two cores have twice the cache
	alone := make([]float64, len(one))
	for round := range alone {
		alone[round] = (one[round] + other[round]) / 2
	}
	if gain := report.Ratio(two, alone); gain.Median <= maxGain {
		figures["two_workers_mpps"], figures[columnTwoWorkers] = figureOf(two, millions), gain
	} else {
		table.Note(fmt.Sprintf("Gains above %.1f from a second worker are left out: other work took the CPUs. Run this on idle ones.", maxGain))
	}
}

func nanosecondsEach(rate float64) float64 { return 1e9 / rate }

// profiled runs f under the CPU profiler, if a profile was asked for.
func (b *bench) profiled(f func() error) error {
	if b.cpuProfile == "" {
		return f()
	}
	defer func() { b.cpuProfile = "" }() // a later section must not overwrite it
	file, err := os.Create(b.cpuProfile)
	if err != nil {
		return fmt.Errorf("%w; name another file with -cpuprofile", err)
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = f()
		pprof.StopCPUProfile()
		b.logf("to see what was timed: go tool pprof -tagfocus phase=measure -show_from 'worker..process$' %s", b.cpuProfile)
	}
	return errors.Join(err, file.Close())
}
