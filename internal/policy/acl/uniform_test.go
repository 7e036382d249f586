package acl

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gaissmai/bart"
	"pgregory.net/rapid"
)

func TestAUniformRangeHasOneVerdict(t *testing.T) {
	within := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		return netip.PrefixFrom(within(rapid.IntRange(0, 63).Draw(t, "host")), rapid.IntRange(25, 32).Draw(t, "bits")).Masked()
	})
	rules := rapid.Custom(func(t *rapid.T) *Rules {
		r := &Rules{Allow: []*List{NewList("")}, Deny: []*List{NewList("")}, DenyUnlisted: rapid.Bool().Draw(t, "closed")}
		for _, list := range append(r.Allow, r.Deny...) {
			for _, p := range rapid.SliceOfN(prefixes, 0, 2).Draw(t, "list") {
				list.Add(p, 1)
			}
		}
		r.DenyCountries = rapid.SliceOfN(rapid.Just(de), 0, 1).Draw(t, "countries")
		return r
	})
	geoIP, wide := new(GeoIP), 0
	geoIP.networks.Insert(prefix("10.0.0.16/29"), de)
	rapid.Check(t, func(t *rapid.T) {
		gate := &Gate{blocks: new(bart.Table[Block]), global: rules.Draw(t, "global"), own: rules.Draw(t, "own"), geoIP: geoIP}
		for _, p := range rapid.SliceOfN(prefixes, 0, 2).Draw(t, "blocks") {
			gate.blocks.Insert(p, Block{})
		}
		for i := range 64 * 7 {
			client := within(i % 64)
			if clients := netip.PrefixFrom(client, 25+i/64).Masked(); gate.Uniform(client, clients) {
				wide++
				for other := clients.Addr(); clients.Contains(other); other = other.Next() {
					if gate.Check(other) != gate.Check(client) {
						t.Fatalf("%s passes for uniform, but %s and %s differ", clients, client, other)
					}
				}
			}
		}
	})
	if wide == 0 {
		t.Error("no range was uniform")
	}
}

func TestAPenaltyCostsASourceNoneOfItsRate(t *testing.T) {
	for _, rate := range []Rate{{time.Millisecond, 1}, {time.Millisecond, 10}, {100 * time.Microsecond, 1000}} {
		var admitted [2]int
		for penalised := range admitted {
			gate := gateOf(Config{Services: map[string]Service{"web": {Limits: Limits{Packets: Limit{PerSource: rate}, MaxSources: 64}}}})
			until, seen := time.Duration(0), 0
			for now := time.Second; now < 3*time.Second; now += 10 * time.Microsecond {
				if now < until && penalised == 1 {
					continue
				}
				seen++
				if verdict := (*Leases)(nil).TakePacket(gate, addr("10.0.0.1"), true, now); verdict == Admitted {
					admitted[penalised]++
				} else {
					until = now + gate.Penalty(addr("10.0.0.1"), verdict, true, now)
				}
			}
			if penalised == 1 && seen > 2*admitted[1]+1 {
				t.Errorf("at %+v, %d packets were seen to admit %d", rate, seen, admitted[1])
			}
		}
		if admitted[1] > admitted[0] || admitted[1] < admitted[0]*98/100 {
			t.Errorf("at %+v, %d packets were admitted with penalties and %d without", rate, admitted[1], admitted[0])
		}
	}
}
