package acl

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/maxmind/mmdbwriter/mmdbtype"
	"pgregory.net/rapid"

	"example.com/fwd/internal/policy/acl/acltest"
	"example.com/fwd/internal/policy/orders"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	de, fr = Country{'D', 'E'}, Country{'F', 'R'}
)

func lists(t *testing.T, prefixes ...string) []*List {
	t.Helper()
	list, _, lineErr := ReadListFile("list", strings.Join(prefixes, "\n"))
	if lineErr != nil {
		t.Fatal(lineErr)
	}
	return []*List{list}
}

func gateOf(config Config) *Gate {
	m := NewManager(nil)
	m.Configure(config)
	return m.Policy().Gate("web")
}

func TestTheLongestPrefixDecides(t *testing.T) {
	// Few distinct octets make prefixes nest.
	addrs := rapid.Custom(func(t *rapid.T) netip.Addr {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.SampledFrom([]byte{1, 2, 129}), size, size).Draw(t, "octets"))
		return a
	})
	rapid.Check(t, func(t *rapid.T) {
		all := []*List{NewList("a"), NewList("b"), NewList("c"), NewList("d")}
		rules := &Rules{Allow: all[:2], Deny: all[2:], DenyUnlisted: rapid.Bool().Draw(t, "closed")}
		clients, verdicts := rapid.SliceOfN(addrs, 1, 20).Draw(t, "clients"), map[netip.Prefix]Verdict{}
		for range rapid.IntRange(0, 30).Draw(t, "prefixes") {
			a, list := rapid.SampledFrom(clients).Draw(t, "near"), rapid.IntRange(0, 3).Draw(t, "list")
			p := netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked()
			all[list].Add(p, 1)
			verdicts[p] = max(verdicts[p], []Verdict{Admitted, DeniedPrefix}[list/2])
		}
		gate := gateOf(Config{Global: rules})
		for _, client := range append(clients, addrs.Draw(t, "stranger")) {
			want, longest := Admitted, -1
			if rules.DenyUnlisted {
				want = Unlisted
			}
			for p, verdict := range verdicts {
				if p.Contains(client) && p.Bits() > longest {
					want, longest = verdict, p.Bits()
				}
			}
			if explained, _ := gate.Explain(client); gate.Check(client) != want || explained != want {
				t.Fatalf("%s: judged %d and explained %d, want %d", client, gate.Check(client), explained, want)
			}
		}
	})
}

func testDatabase(t testing.TB) []byte {
	abroad := acltest.In("country", "US")
	abroad["registered_country"] = acltest.In("x", "DE")["x"]
	return acltest.Database(t, map[string]mmdbtype.Map{
		"10.1.0.0/16": acltest.In("country", "DE"), "2001:db8:1::/48": acltest.In("country", "DE"),
		"10.2.0.0/16": acltest.In("registered_country", "FR"), "10.3.0.0/16": {"country_code": mmdbtype.String("FR"), "country": mmdbtype.String("France")},
		"10.4.0.0/16": abroad, "10.5.0.0/16": {},
		"10.6.0.0/16": {"country": mmdbtype.String("FR"), "country_name": mmdbtype.String("France")},
	})
}

func TestAClientMustPassEveryScope(t *testing.T) {
	geoIP, err := ReadGeoIP(testDatabase(t), map[Country]bool{de: true, fr: true})
	if err != nil {
		t.Fatal(err)
	}
	m := NewManager(nil)
	m.Configure(Config{
		GeoIP:  geoIP,
		Global: &Rules{Deny: lists(t, "# a comment", "10.1.9.0/24"), Allow: lists(t, "10.2.0.7"), DenyCountries: []Country{fr}},
		Services: map[string]Service{"web": {Rules: &Rules{
			Allow: lists(t, "10.1.9.9", "10.2.0.0/16", "10.1.8.8"), Deny: lists(t, "10.1.7.0/24"), AllowCountries: []Country{de}, DenyUnlisted: true,
		}}},
	})
	if _, err := m.Block(orders.Block, prefix("10.1.8.0/24"), time.Hour, noon); err != nil {
		t.Fatal(err)
	}
	gate := m.Policy().Gate("web")
	for client, want := range map[string]struct {
		Verdict
		rule string
	}{
		"10.1.0.1":           {Admitted, "allow country DE for service web"},
		"2001:db8:1::1%eth0": {Admitted, "allow country DE for service web"},
		"10.2.0.7":           {Admitted, "allow 10.2.0.7/32 for all services (list:1), and allow 10.2.0.0/16 for service web (list:2)"},
		"10.1.8.8":           {Blocked, "block 10.1.8.0/24 until 2026-01-01T13:00:00Z"},
		"::ffff:10.1.9.9":    {DeniedPrefix, "deny 10.1.9.0/24 for all services (list:2)"},
		"10.1.7.1":           {DeniedPrefix, "deny 10.1.7.0/24 for service web (list:1)"},
		"10.2.0.1":           {DeniedCountry, "deny country FR for all services"},
		"10.3.0.1":           {DeniedCountry, "deny country FR for all services"},
		"10.6.0.1":           {DeniedCountry, "deny country FR for all services"},
		"10.4.0.1":           {Unlisted, "deny unlisted clients for service web"},
		"10.5.0.1":           {Unlisted, "deny unlisted clients for service web"},
	} {
		ip, judged := addr(client), Admitted
		if n := testing.AllocsPerRun(10, func() { judged = gate.Check(ip) }); n != 0 {
			t.Errorf("%s: %v allocations", client, n)
		}
		if verdict, rule := gate.Explain(ip); judged != want.Verdict || verdict != want.Verdict || rule != want.rule {
			t.Errorf("%s: judged %d, explained %d by %q; want %v", client, judged, verdict, rule, want)
		}
	}
	if other := m.Policy().Gate("other"); other.Check(addr("10.5.0.1")) != Admitted || other.Check(addr("10.1.9.9")) != DeniedPrefix {
		t.Error("a service without rules is not subject to just the global ones")
	}
}

func TestAServiceWithoutRulesHasNoGate(t *testing.T) {
	gate, client := gateOf(Config{Services: map[string]Service{"other": {Rules: &Rules{DenyUnlisted: true}}}}), addr("192.0.2.1")
	if gate != nil || gate.Check(client)|gate.TakeFlow(client, Now())|new(Leases).TakePacket(gate, client, true, Now()) != Admitted {
		t.Errorf("gate %+v", gate)
	}
}

func FuzzReadList(f *testing.F) {
	f.Add("10.0.0.0/8 ; SBL1\n\n  2001:db8::1 # one\r\n")
	f.Add("::ffff:1.2.3.4/120\n1.2.3.4/8\nfe80::1%1/64")
	f.Add("Start;End;Note\n10.0.0.0;10.0.0.9;\"a\nb\"\n")
	f.Add("10.0.0.0 - 10.0.0.9 a\n10.0.0.0/255.0.0.0\t9\na:10.0.0.0-10.0.0.1\n{\"ip\":\"::\",\"bits\":8}")
	f.Add("create a hash:ip netmask 24\nadd a 10.0.0.0 comment \"b\"")
	f.Fuzz(func(t *testing.T, text string) {
		list, _, lineErr := ReadListFile("list", text)
		if lineErr != nil {
			if lineErr.Text == "" || strings.TrimSpace(strings.Split(text, "\n")[lineErr.Line-1]) == "" {
				t.Fatalf("%q is not of line %d", lineErr.Text, lineErr.Line)
			}
			return
		}
		gate := gateOf(Config{Global: &Rules{Deny: []*List{list}}})
		for p := range list.entries.All() {
			if gate.Check(p.Addr()) != DeniedPrefix {
				t.Fatalf("%s was read, and denies nobody", p)
			}
		}
	})
}

func FuzzReadGeoIP(f *testing.F) {
	whole := testDatabase(f)
	f.Add(whole)
	f.Add(whole[len(whole)/2:])
	f.Fuzz(func(t *testing.T, data []byte) {
		if geoIP, err := ReadGeoIP(data, map[Country]bool{de: true}); err == nil && (geoIP.Has(fr) || geoIP.Len() > 0 && !geoIP.Has(de)) {
			t.Fatalf("%d networks of %v", geoIP.Len(), geoIP.found)
		}
	})
}
