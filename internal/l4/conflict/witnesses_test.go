package conflict

import (
	"fmt"
	"net/netip"
	"testing"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/hostaddr"
)

var (
	gateway = netip.MustParseAddr("10.0.0.1")
	own     = netip.MustParseAddr("10.0.0.2")
	vip     = netip.MustParseAddr("10.0.0.3")
	snat    = netip.MustParseAddr("10.0.0.4")
	other   = hostaddr.Claim{MAC: [6]byte{2, 0xfd, 0, 0, 0, 9}}
)

// hostRoutes has one link, on which the host has its own address and those that are held.
func hostRoutes(bits int, held ...netip.Addr) *fib.Table {
	prefix := netip.PrefixFrom(own, bits)
	addresses := []fib.Address{{Prefix: prefix, Ifindex: 1}}
	for _, addr := range held {
		addresses = append(addresses, fib.Address{Prefix: netip.PrefixFrom(addr, 32), Ifindex: 1, LastResort: true})
	}
	routes := fib.NewRoutes([]fib.Route{
		{Prefix: prefix.Masked(), Paths: []fib.Path{{Ifindex: 1}}},
		{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Paths: []fib.Path{{Ifindex: 1, Gateway: gateway}}},
	}, addresses)
	return fib.New([]fib.Link{{Name: "lab0", Index: 1, MTU: 1500, Up: true}}, routes, nil)
}

func configWith(t *testing.T, mode, dataplane, rest string) *config.Config {
	t.Helper()
	cfg, err := config.Parse("fwd.yaml", fmt.Appendf(nil, `
dataplane: {interfaces: lab0, snat: %s, %s}
pools: {p: {backends: [10.0.0.11]}}
services: {s: {pool: p, listen: "%s:80", mode: %s}}
%s`, snat, dataplane, vip, mode, rest))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func (w *witnesses) question(addr netip.Addr) hostaddr.Question {
	return hostaddr.Question{Link: &w.routes.Links[0], Addr: addr}
}

func TestDecoysAreSpareAddressesOfTheSubnet(t *testing.T) {
	cfg := configWith(t, "fullnat", "", "")
	for bits := 8; bits <= 29; bits++ {
		w, subnet := newWitnesses(cfg, hostRoutes(bits)), netip.PrefixFrom(own, bits)
		for addr := vip; subnet.Contains(addr) && addr.As4()[2] == 0; addr = addr.Next() {
			decoys := w.decoys(w.question(addr))
			if bits == 29 && (addr.As4()[3] == 5 || addr.As4()[3] == 6) { // it is one of the only two spare ones
				continue
			}
			if len(decoys) != 2 || decoys[0] == decoys[1] {
				t.Fatalf("%s/%d has the decoys %v", addr, bits, decoys)
			}
			for _, d := range decoys {
				if d.Addr == addr || d.Addr.Compare(snat) <= 0 || !subnet.Contains(d.Addr.Next()) {
					t.Fatalf("%s/%d has the decoy %s", addr, bits, d.Addr)
				}
			}
		}
	}
}

func TestAProxyAnswersForBothDecoys(t *testing.T) {
	cfg := configWith(t, "fullnat", "", "")
	for bits := 8; bits <= 31; bits++ {
		w := newWitnesses(cfg, hostRoutes(bits))
		w.answers = map[hostaddr.Question][]hostaddr.Claim{}
		probe := w.question(vip)
		for _, decoy := range w.decoys(probe) {
			w.answers[decoy] = []hostaddr.Claim{{MAC: [6]byte{2, 0xfd}}} // some third host's
		}
		for _, decoy := range w.decoys(probe) {
			if got := w.judge(probe, other); got != Certain {
				t.Errorf("/%d: the level is %d before both decoys are answered", bits, got)
			}
			w.answers[decoy] = append(w.answers[decoy], other)
		}
		want := Free
		if bits > 29 { // there are no decoys to tell by
			want = Certain
		}
		if got := w.judge(probe, other); got != want {
			t.Errorf("/%d: got level %d, want %d", bits, got, want)
		}
	}
}

func TestClaimsAreJudgedByWhoMakesThem(t *testing.T) {
	const fleet = "fleet: {listen: 10.0.0.2, peers: [10.0.0.9], key: 5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a}"
	const bgp = "bgp: {asn: 65001, peers: [{address: 10.0.0.1, asn: 65000}]}"
	for name, c := range map[string]struct {
		mode, dataplane, rest  string
		addr                   netip.Addr
		peer, backend, proxied bool
		want                   Level
	}{
		"a stranger":                  {mode: "dsr", addr: vip, want: Certain},
		"a stranger, off the link":    {mode: "dsr", addr: netip.MustParseAddr("192.0.2.1"), want: Doubtful},
		"a stranger beside a fleet":   {mode: "dsr", rest: fleet, addr: vip, want: Doubtful},
		"a stranger with bgp":         {mode: "dsr", rest: bgp, addr: vip, want: Shared},
		"a peer":                      {mode: "dsr", rest: fleet, addr: vip, peer: true, want: Shared},
		"a peer with the SNAT":        {mode: "fullnat", rest: fleet, addr: snat, peer: true, want: Certain},
		"a dsr backend":               {mode: "dsr", addr: vip, backend: true, want: Free},
		"a dsr backend with the SNAT": {mode: "dsr", addr: snat, backend: true, want: Certain},
		"a fullnat backend":           {mode: "fullnat", addr: vip, backend: true, want: Certain},
		"a declared proxy":            {mode: "dsr", addr: vip, proxied: true, want: Free},
		"the active node":             {mode: "dsr", dataplane: "manage_addresses: false", addr: vip, want: Shared},
	} {
		w := newWitnesses(configWith(t, c.mode, c.dataplane, c.rest), hostRoutes(24))
		w.peers[other.MAC], w.backends[other.MAC] = c.peer, c.backend
		if got := w.judge(w.question(c.addr), hostaddr.Claim{MAC: other.MAC, Proxied: c.proxied}); got != c.want {
			t.Errorf("%s: got level %d, want %d", name, got, c.want)
		}
	}
}
