package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/fwd/bench/internal/failover"
	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/sys/shell"
)

const (
	columnSlowestFailover = "slowest_failover_ms"
	maxFailoverMS         = 100

	idleLength, successorDelay = 500 * time.Millisecond, time.Second
	listLines                  = 1_000_000
)

// The list comes last, or the successor would have to read it too.
var failoverCases = []struct {
	name    string
	disturb func(ctx context.Context, r *failover.Rig, list string) error
}{
	{"idle", func(context.Context, *failover.Rig, string) error { time.Sleep(idleLength); return nil }},
	{"during a slow upgrade", upgradeSlowly},
	{"while a million lines are reloaded", reloadList},
}

// failover measures how long a failed backend keeps its traffic.
func (b *bench) failover(ctx context.Context, table *report.Table) error {
	table.Title = "Failover"
	table.Columns = []report.Column{
		{Key: "failover_ms", Heading: "failover, ms", Decimals: 1}, {Key: columnSlowestFailover, Heading: "slowest", Decimals: 1},
		{Key: "failures", Heading: "failures"}, {Key: "seconds", Heading: "in seconds", Decimals: 1},
	}
	table.Method = fmt.Sprintf("A client opens a UDP flow every %s, and round robin spreads them over three backends. These fail their HTTP checks in turn,\n"+
		"for as long as the case lasts, and one failure takes a backend down. A failover runs from the backend's answer to that check\n"+
		"to the last packet that it gets. The slow upgrade's successor sleeps for %s before it starts. The reload adds a `deny_file`\n"+
		"of %s random IPv4 addresses.", failover.PacketInterval, successorDelay, withCommas(listLines))
	dir, err := os.MkdirTemp("", "fwd-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	list := filepath.Join(dir, "deny")
	if err := os.WriteFile(list, longList(), 0o600); err != nil {
		return err
	}
	return b.forEachMode(table, b.modes, func(o rig.FwdOptions) error { return b.timeFailovers(ctx, table, o, list) })
}

// longList leaves out the client's addresses, which begin with 198.
func longList() (text []byte) {
	random := rand.New(rand.NewPCG(1, 1))
	for range listLines {
		text = fmt.Appendf(text, "%d.%d.%d.%d\n", 11+random.IntN(100), random.IntN(256), random.IntN(256), random.IntN(256))
	}
	return text
}

func (b *bench) timeFailovers(ctx context.Context, table *report.Table, o rig.FwdOptions, list string) error {
	r, err := failover.New(ctx, &b.contenders, o)
	if err != nil {
		return err
	}
	for _, c := range failoverCases {
		began, ended := time.Now(), make(chan error, 1)
		go func() { ended <- c.disturb(ctx, r, list) }()
		var times []float64
		for err == nil && (times == nil || len(ended) == 0) {
			var took time.Duration
			took, err = r.FailNext(ctx)
			times = append(times, milliseconds(took))
		}
		if err := errors.Join(err, <-ended); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		figures := table.Add(c.name, o.Name())
		figures["failover_ms"], figures[columnSlowestFailover] = report.Of(times...), report.Of(slices.Max(times))
		figures["failures"], figures["seconds"] = report.Of(float64(len(times))), report.Of(time.Since(began).Seconds())
	}
	return nil
}

func upgradeSlowly(ctx context.Context, r *failover.Rig, _ string) error {
	script := filepath.Join(filepath.Dir(r.Fwd.ConfigFile), "slow")
	text := fmt.Appendf(nil, "#!/bin/sh\nsleep %g\nexec %s \"$@\"\n", successorDelay.Seconds(), shell.Quote(r.Fwd.Binary))
	if err := os.WriteFile(script, text, 0o700); err != nil {
		return err
	}
	_, err := r.Fwd.Upgrade(ctx, "--binary", script)
	return err
}

func reloadList(ctx context.Context, r *failover.Rig, list string) error {
	if err := r.SetDenyFile(list); err != nil {
		return err
	}
	_, err := r.Fwd.Command(ctx, "reload")
	return err
}

func (b *bench) addFailoverTargets() {
	for _, c := range failoverCases {
		b.addTarget(report.Target{What: "slowest failover, " + c.name, Baseline: "its failed check, in ms", Bound: maxFailoverMS, AtMost: true},
			figureSource{"failover", c.name, columnSlowestFailover, rig.Workers}, commonModes)
	}
}
