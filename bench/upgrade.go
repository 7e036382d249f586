package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/admin"
)

const upgradeRounds = 3

// upgrade measures how long nothing is forwarded during an upgrade.
func (b *bench) upgrade(ctx context.Context, table *report.Table) error {
	table.Title = "Upgrades"
	table.Columns = []report.Column{{Key: "gap_ms", Heading: "gap, ms", Decimals: 1}, {Key: "slowest_gap_ms", Heading: "slowest", Decimals: 1}}
	table.Method = fmt.Sprintf("`fwd upgrade`, %d times, with a filled table and the closed loop running. The gap runs from the old workers' pause to the new process's\n"+
		"word that its own are running. Every flow must carry over. All but 250,000 of the flows become established during the first upgrade.", upgradeRounds)
	return b.forEachCase(table, []int{1_000_000}, func(flows int) error {
		return b.forEachMode(table, b.extremeModes(), func(o rig.FwdOptions) error {
			b.logf("%s, %s: %s", table.Name, caseName(flows), o.Name())
			return b.timeUpgrades(ctx, table, max(flows, 1), o)
		})
	})
}

func (b *bench) timeUpgrades(ctx context.Context, table *report.Table, flows int, o rig.FwdOptions) error {
	fwd, err := b.startFwd(ctx, rig.Setup{CPUs: b.cpus, Flows: flows, Unconfirmed: true}, o)
	if err != nil {
		return err
	}
	var gaps []float64
	for range upgradeRounds {
		var result admin.UpgradeResult
		err := fwd.WithTrafficAcrossUpgrade(ctx, func() (err error) {
			result, err = admin.Client{Socket: fwd.Instance.Socket}.Upgrade(ctx, "")
			return err
		})
		if err == nil {
			err = fwd.Instance.AwaitSuccessor(ctx)
		}
		if err != nil {
			return err
		}
		if status, err := fwd.Instance.Status(ctx); err != nil || status.Flows.Tracked != flows {
			return errors.Join(err, fmt.Errorf("%d of %d flows carried over", status.Flows.Tracked, flows))
		}
		gaps = append(gaps, result.GapSeconds*1000)
	}
	figures := table.Add(caseName(flows), fwd.Name)
	figures["gap_ms"], figures["slowest_gap_ms"] = report.Of(gaps...), report.Of(slices.Max(gaps))
	return nil
}
