package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab/site"
)

const (
	listedPrefixes  = 100_000
	columnOfNoRules = "of_no_rules"
)

// access measures the cost of long allow and deny lists.
func (b *bench) access(ctx context.Context, table *report.Table) error {
	table.Title = "Closed loop with access rules"
	table.Columns = []report.Column{
		{Key: columnMpps, Heading: "Mpps", Decimals: 2}, {Key: columnOfNoRules, Heading: "of fwd without rules", Decimals: 3},
	}
	table.Method = fmt.Sprintf("The closed loop, with %d random IPv4 prefixes in the service's lists. Half are denied, and lie anywhere.\n"+
		"Half are allowed, and lie among the clients, so that a lookup goes to the bottom of the tree.", listedPrefixes)
	dir, err := os.MkdirTemp("", "fwd-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	allow, deny := filepath.Join(dir, "allow"), filepath.Join(dir, "deny")
	if err := errors.Join(writeList(allow, randomClientPrefix), writeList(deny, randomOtherPrefix)); err != nil {
		return err
	}
	rules := site.Keys{"allow_file": allow, "deny_file": deny, "unlisted": "allow"}
	return b.forEachCase(table, []int{200_000, rig.NewFlows}, func(flows int) error {
		return b.forEachMode(table, b.modes, func(o rig.FwdOptions) error { return b.compareRules(ctx, table, flows, o, rules) })
	})
}

func randomClientPrefix(random *rand.Rand) netip.Prefix {
	return netip.PrefixFrom(wire.Client(random.Uint32()), 28+random.IntN(5)).Masked()
}

func randomOtherPrefix(random *rand.Rand) netip.Prefix {
	for {
		n := random.Uint32()
		if first := byte(n >> 24); first != wire.Client(0).As4()[0] {
			return netip.PrefixFrom(netip.AddrFrom4([4]byte{first, byte(n >> 16), byte(n >> 8), byte(n)}), 20+random.IntN(13)).Masked()
		}
	}
}

func writeList(path string, draw func(*rand.Rand) netip.Prefix) error {
	var text strings.Builder
	for random, seen := rand.New(rand.NewPCG(1, 1)), map[netip.Prefix]bool{}; len(seen) < listedPrefixes/2; {
		if prefix := draw(random); !seen[prefix] {
			seen[prefix] = true
			fmt.Fprintln(&text, prefix)
		}
	}
	return os.WriteFile(path, []byte(text.String()), 0o600)
}

func (b *bench) compareRules(ctx context.Context, table *report.Table, flows int, plain rig.FwdOptions, rules site.Keys) error {
	b.logf("%s, %s: %s", table.Name, caseName(flows), plain.Mode)
	withRules := plain
	withRules.ServiceKeys = rules
	fwds, errs := b.startInPairs(ctx, rig.Setup{CPUs: b.cpus, Flows: flows}, []rig.FwdOptions{plain, withRules})
	if err := errors.Join(errs...); err != nil {
		return err
	}
	if status, err := fwds[1].Instance.Status(ctx); err != nil {
		return err
	} else if status.Access.Prefixes != listedPrefixes {
		return fmt.Errorf("fwd holds %d prefixes", status.Access.Prefixes)
	}
	rates, err := interleave(b.rounds, fwds, func(f *rig.Fwd) (float64, error) { return f.Measure(ctx, b.slice) })
	if err != nil {
		return err
	}
	for _, fwd := range fwds {
		if _, err := fwd.Audit(ctx); err != nil {
			return err
		}
	}
	figures := table.Add(caseName(flows), fwds[1].Name)
	figures[columnMpps], figures[columnOfNoRules] = figureOf(rates[1], millions), report.Ratio(rates[1], rates[0])
	return nil
}
