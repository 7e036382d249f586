package main

import (
	"context"
	"fmt"
	"slices"

	"example.com/fwd/bench/internal/inmemory"
	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

const minSharedGain = 1.6

// sharedCases are the cases in which workers share state. Each is run in every mode.
var sharedCases = []inmemory.Case{
	{Flows: 1_000, Traffic: inmemory.Bidirectional},
	{Flows: 1_000_000, Traffic: inmemory.Bidirectional},
	{Flows: 1_000, Traffic: inmemory.RateLimited},
	{Flows: rig.NewFlows},
}

var trafficNames = map[inmemory.Traffic]string{inmemory.Bidirectional: ", each direction on another worker", inmemory.RateLimited: ", under a limit"}

func sharedCaseName(c inmemory.Case) string { return caseName(c.Flows) + trafficNames[c.Traffic] }

func (b *bench) chosenSharedCases() []inmemory.Case {
	return slices.DeleteFunc(slices.Clone(sharedCases), func(c inmemory.Case) bool { return !slices.Contains(b.flowsOr(c.Flows), c.Flows) })
}

// cores measures what a second worker adds where the two could hinder each other.
func (b *bench) cores(ctx context.Context, table *report.Table) error {
	table.Title = "Two workers that share state, in memory"
	table.Columns = slices.DeleteFunc(slices.Clone(pipelineColumns), func(c report.Column) bool { return c.Key == columnXDPTime })
	table.Method = fmt.Sprintf("As for the pipeline alone. With each direction on another worker, every second batch is the replies to the\n"+
		"requests that the other worker has just forwarded. Under a limit, each packet takes a token of the service, and the\n"+
		"workers' clock runs so that they ask for half of its rate. New flows come to a full table, so each evicts one.\n"+
		"%d rounds of %s.", b.rounds, b.slice)
	return b.profiled(func() error {
		for _, c := range b.chosenSharedCases() {
			if _, err := b.compareWorkerSets(ctx, table, sharedCaseName(c), b.modes, c); err != nil {
				return fmt.Errorf("%s: %w", sharedCaseName(c), err)
			}
		}
		return nil
	})
}

func (b *bench) addSharedTargets() {
	for _, c := range b.chosenSharedCases() {
		target := report.Target{What: "pipeline, " + sharedCaseName(c), Baseline: baselineLabels[columnTwoWorkers], Bound: minSharedGain}
		modes := slices.DeleteFunc(slices.Clone(commonModes), func(mode wire.Rewrite) bool { c.Mode = mode; return !c.Possible() })
		b.addTarget(target, figureSource{"cores", sharedCaseName(c), columnTwoWorkers, rig.Workers}, modes)
	}
}
