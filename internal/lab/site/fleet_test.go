package site_test

import (
	"testing"
	"time"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// Servers stand in the balancers' place, to show where the router sends a client.
func TestFleetWiring(t *testing.T) {
	f, err := site.BuildFleet(labtest.New(t), site.Options{Mode: site.IPIP, Backends: 1}, 3, "")
	labtest.Check(t, err)
	for _, m := range f.Members {
		server := backend.NewServer(m.Host)
		labtest.Check(t, m.AddLoopbackVIP(f.VIP))
		labtest.Check(t, server.Start())
		t.Cleanup(func() { server.Kill() })
	}
	for _, members := range [][]*site.Member{f.Members, f.Members[1:], f.Members[2:]} {
		labtest.Check(t, f.RouteVIPsTo(members...))
		for _, family := range site.Families {
			counts, err := backend.Client{Host: f.Client.Host}.CountByBackend(t.Context(), f.VIP.Port(family, backend.HTTPPort), 60)
			if err != nil || len(counts) != len(members) {
				t.Fatalf("%s over %d members: %v, %v", family, len(members), counts, err)
			}
		}
	}

	a, b := f.Members[0], f.Members[1]
	for _, family := range site.Families {
		to := b.Addrs.Port(family, backend.HTTPPort)
		labtest.Check(t, f.Partition(a, b))
		if _, err := (backend.Client{Host: a.Host, Timeout: 100 * time.Millisecond}).Identify(t.Context(), to); err == nil {
			t.Fatalf("%s crosses the partition", family)
		}
		labtest.Check(t, f.Heal(a, b))
		_, err := backend.Client{Host: a.Host}.Identify(t.Context(), to)
		labtest.Check(t, err)
	}
}
