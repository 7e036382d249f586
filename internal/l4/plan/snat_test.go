package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"example.com/fwd/internal/wire/packet"
)

func TestWithheldSourcesAreNotUsed(t *testing.T) {
	a, b := netip.MustParseAddr("10.0.0.200"), netip.MustParseAddr("10.0.0.201")
	r := newRig(t)
	r.load(fmt.Sprint("[", a, ",", b, "]"), first, udp443+"fullnat")
	port := uint16(1000)
	// The client is paired with one of the two, so each is withheld in turn.
	for _, c := range []struct{ withheld, want []netip.Addr }{
		{[]netip.Addr{a}, []netip.Addr{b}},
		{[]netip.Addr{a, b}, nil},
		{[]netip.Addr{b}, []netip.Addr{a}},
	} {
		r.SetWithheld(c.withheld)
		r.publish()
		var flows, probes []netip.Addr
		port++
		if r.send(port, nil) == first {
			flows = append(flows, r.sent.Src.IP())
		}
		for _, path := range r.plan.ProbePaths(0) {
			probes = append(probes, path.From)
		}
		if !slices.Equal(flows, c.want) || !slices.Equal(probes, c.want) {
			t.Errorf("without %v: flows come from %v and probes from %v, want %v", c.withheld, flows, probes, c.want)
		}
		for _, addr := range c.withheld {
			expect(t, "still asked for", slices.Contains(r.plan.HostState.Addresses, addr), true)
			expect(t, "counted as the host's own", slices.Contains(slices.Collect(r.plan.Snapshot.Addresses.Own), packet.AddrFrom(addr)), false)
		}
	}
}
