package footprint

import (
	"fmt"
	"testing"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/flowcache"
)

func estimate(t *testing.T, mode, poolKeys string) Estimate {
	t.Helper()
	snat := map[string]string{"fullnat": "snat: [192.0.2.8, 192.0.2.9]"}[mode]
	cfg, err := config.Parse("fwd.yaml", fmt.Appendf(nil, `
dataplane: {interfaces: [absent0], max_flows: 100000, offload: true, %s}
pools: {app: {backends: [10.0.0.1, 10.0.0.2, 10.0.0.3], %s}}
services: {web: {listen: ["192.0.2.1:80", "192.0.2.1:443"], mode: %s, pool: app}}`, snat, poolKeys, mode))
	if err != nil {
		t.Fatal(err)
	}
	return Of(cfg)
}

func TestThePacketTiersParts(t *testing.T) {
	table, err := conntrack.New(100_000, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer table.Close()
	cache := flowcache.LayoutFor(200_000, host.OnlineCPUBound()).Size() // an entry for each direction
	for mode, wanted := range map[string]sizes{
		"dsr":     {flows: table.Size(false), snatPorts: 0, flowCache: cache, buffers: 16 << 20},
		"fullnat": {flows: table.Size(true), snatPorts: 2 * 3 * 8 << 10},
	} {
		all := estimate(t, mode, "").all()
		for p, want := range wanted {
			if got := all[p]; got < want || got > want+want/50 {
				t.Errorf("%s: %d bytes for %s, want %d", mode, got, p.name, want)
			}
		}
	}
}

func TestAChangeNeedsOnlyWhatItBuilds(t *testing.T) {
	const large, smaller = "persistence: {max_entries: 10000000}", "persistence: {max_entries: 5000000}"
	running := estimate(t, "dsr", large)
	for name, c := range map[string]struct {
		next              Estimate
		resident, private int
	}{
		"no change":     {estimate(t, "dsr", large), 0, 0},
		"a first NAT":   {estimate(t, "nat", large), 6_400_000, 0},
		"more entries":  {estimate(t, "dsr", "persistence: {max_entries: 11000000}"), 281_600_000, 281_600_000},
		"fewer entries": {estimate(t, "dsr", smaller), 0, 128_000_000},
	} {
		if need := c.next.need(running); need.Resident != c.resident || need.Private != c.private {
			t.Errorf("%s needs %+v, want %d resident and %d private", name, need, c.resident, c.private)
		}
	}
}
