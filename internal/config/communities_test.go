package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

const bgpWithACommunity = `bgp: {asn: 1, communities: "1:1", peers: {address: 10.0.0.1, asn: 2}}` + "\n"

// taggedServices has two services at one address, with these communities, and one elsewhere.
func taggedServices(first, second string) string {
	return fmt.Sprintf(`pools: {web: {backends: [10.0.0.11]}, app: {backends: ["10.0.0.12:80"]}}
services:
  a: {listen: "192.0.2.10:80", mode: dsr, pool: web, communities: [%s]}
  b: {listen: ["192.0.2.10:81", "192.0.2.11:81"], mode: http, pool: app, communities: [%s]}
  c: {listen: "192.0.2.12:80", mode: dsr, pool: web}
`, first, second)
}

func communitiesAt(cfg *Config, addr string) (values []uint32) {
	for _, c := range cfg.BGP.CommunitiesOf(netip.MustParseAddr(addr)) {
		values = append(values, c.Value)
	}
	return values
}

func TestAnAddressHasTheCommunitiesOfAllItsServices(t *testing.T) {
	cfg := mustParse(t, ownKeys+bgpWithACommunity+taggedServices("1:2, 1:3", "1:1, 1:3, 1:4"))
	assertEqual(t, communitiesAt(cfg, "192.0.2.10"), []uint32{1, 2, 3, 4})
	assertEqual(t, communitiesAt(cfg, "192.0.2.11"), []uint32{1, 3, 4})
	assertEqual(t, communitiesAt(cfg, "192.0.2.12"), []uint32{1})
}

func TestServiceCommunityErrors(t *testing.T) {
	var many []string
	for i := range maxCommunities {
		many = append(many, fmt.Sprint("2:", i))
	}
	wildcard := strings.Replace(taggedServices("", "1:2"), `"192.0.2.10:81", "192.0.2.11:81"`, `"0.0.0.0:81"`, 1)
	for text, want := range map[string]string{
		taggedServices("1:2", ""):                                           "without bgp",
		bgpWithACommunity + taggedServices("65536:1", ""):                   "not a community",
		bgpWithACommunity + taggedServices(strings.Join(many, ", "), "1:2"): "at 192.0.2.10 have more than 64",
		bgpWithACommunity + wildcard:                                        "not announced",
	} {
		if errs := mustFail(t, ownKeys+text); len(errs) != 1 || !strings.Contains(errs[0].Message, want) {
			t.Errorf("got %v, want one error with %q", errs, want)
		}
	}
}

func TestServiceCommunitiesAreShared(t *testing.T) {
	join := func(node *Config, communities string) *Config {
		cfg, err := node.Join("shared", []byte(taggedServices(communities, "")))
		must(t, err)
		return cfg
	}
	before := join(mustParse(t, inFleet(ownKeys+bgpWithACommunity+etcdOnly)), "1:2")
	after := join(before, "")
	assertEqual(t, communitiesAt(before, "192.0.2.10"), []uint32{1, 2})
	assertEqual(t, communitiesAt(after, "192.0.2.10"), []uint32{1})
	assertEqual(t, before.Fleet.Digest == after.Fleet.Digest, false)

	join(mustParse(t, etcdOnly), "1:2") // as by fwd push
	if _, err := mustParse(t, ownKeys+etcdOnly).Join("shared", []byte(taggedServices("1:2", ""))); err == nil || !strings.Contains(err.Error(), "shared:3: communities") {
		t.Error(err)
	}
}
