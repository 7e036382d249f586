package main

import (
	"context"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/maglev"
)

// maglev measures the lookup table on its own.
func (b *bench) maglev(ctx context.Context, table *report.Table) error {
	table.Title = "Maglev"
	table.Columns = []report.Column{
		{Key: "slots", Heading: "slots"},
		{Key: "build_ms", Heading: "build, ms", Decimals: 2},
		{Key: "imbalance_percent", Heading: "fullest above the mean, %", Decimals: 3},
		{Key: "moved_percent", Heading: "% moved by a removal", Decimals: 2},
		{Key: "needlessly_moved_percent", Heading: "% moved needlessly", Decimals: 2},
	}
	table.Method = fmt.Sprintf("Backends of equal weight, in a table of the default size. Each of %d rounds builds the table, and then one\n"+
		"without another of the backends. Every slot is compared: one moved needlessly if its backend is still there.", b.rounds)
	for _, count := range []int{10, 100, 1_000} {
		name, size := withCommas(count)+" backends", maglev.SizeFor(count)
		b.logf("%s, %s", table.Name, name)
		backends := make([]maglev.Backend, count)
		for n := range backends {
			backends[n] = maglev.Backend{Name: fmt.Sprintf("10.0.%d.%d:80", 1+n/250, 1+n%250), Weight: 1}
		}
		var builds, moved, needless []float64
		var owners []int
		for round := range b.rounds {
			began := time.Now()
			whole, err := maglev.New(backends, size)
			builds = append(builds, milliseconds(time.Since(began)))
			if err != nil {
				return err
			}
			// A weight of zero removes a backend and leaves the others their numbers.
			fewer, removed := slices.Clone(backends), round*count/b.rounds
			fewer[removed].Weight = 0
			without, err := maglev.New(fewer, size)
			if err != nil {
				return err
			}
			owners = slotOwners(whole, size)
			all, others := disruption(owners, slotOwners(without, size), removed)
			moved, needless = append(moved, 100*all), append(needless, 100*others)
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		figures := table.Add(name, "fwd")
		figures["slots"], figures["build_ms"] = report.Of(float64(size)), report.Of(builds...)
		figures["imbalance_percent"] = report.Of(100 * imbalance(owners, count))
		figures["moved_percent"], figures["needlessly_moved_percent"] = report.Of(moved...), report.Of(needless...)
	}
	return nil
}

// slotOwners looks up one hash of every slot.
func slotOwners(table *maglev.Table, size int) []int {
	owners := make([]int, size)
	for slot := range owners {
		edge, _ := bits.Div64(uint64(slot), 0, uint64(size))
		owners[slot] = table.Lookup(edge + 1)
	}
	return owners
}

// imbalance is how far the backend with the most slots lies above the mean, as a share of it.
func imbalance(owners []int, backends int) float64 {
	slots := make([]int, backends)
	for _, owner := range owners {
		slots[owner]++
	}
	return float64(slices.Max(slots)*backends)/float64(len(owners)) - 1
}

// disruption returns the share of all slots that changed their backend, and the
// share that changed although they did not belong to the removed backend.
func disruption(before, after []int, removed int) (moved, needlessly float64) {
	for slot, owner := range before {
		if after[slot] != owner {
			moved++
			if owner != removed {
				needlessly++
			}
		}
	}
	return moved / float64(len(before)), needlessly / float64(len(before))
}
