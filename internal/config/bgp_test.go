package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func parseBGP(section string) (*Config, error) {
	return Parse("f", []byte(`dataplane: {interfaces: [eth0, eth1, eth2]}
pools: {web: {backends: [10.0.0.11]}}
services: {web: {listen: "192.0.2.10:80", mode: dsr, pool: web}}
bgp: {`+section+"}\n"))
}

func TestBGPSettings(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(file, []byte(" two words\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := parseBGP(`asn: 4200000000, med: 0, graceful_restart: false, communities: ["1:2", No-Export, "70000:1:2"],
  peers: [{address: 10.0.0.1, asn: 1, next_hop: "2001:db8::2", multihop: 3, password_file: ` + file + "}]")
	if err != nil {
		t.Fatal(err)
	}
	want := &BGP{
		ASN: 4200000000, MED: new(uint32(0)), HoldTime: 9 * time.Second, WithdrawWait: 3 * time.Second,
		Communities: []Community{{ASN: 1, Value: 2}, {ASN: 65535, Value: 65281}, {Large: true, ASN: 70000, Value: 1, Extra: 2}},
		Peers: []BGPPeer{{
			Address: netip.MustParseAddr("10.0.0.1"), ASN: 1, NextHop6: netip.MustParseAddr("2001:db8::2"), Multihop: 3, Password: " two words",
		}},
	}
	if diff := cmp.Diff(want, cfg.BGP, cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty()); diff != "" {
		t.Error(diff)
	}
}

func TestAPeersBFDReplacesThatOfTheSection(t *testing.T) {
	cfg, err := parseBGP(`asn: 1, bfd: {interval: 100ms, multiplier: 5}, peers: [{address: 10.0.0.1, asn: 2},
  {address: 10.0.0.2, asn: 2, bfd: false}, {address: 10.0.0.3, asn: 2, bfd: true}, {address: 10.0.0.4, asn: 1, bfd: {multihop: true}}]`)
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range []BFD{{100 * time.Millisecond, 5, false}, {}, {300 * time.Millisecond, 3, false}, {300 * time.Millisecond, 3, true}} {
		if got := cfg.BGP.Peers[i].BFD; got != want {
			t.Errorf("peer %d has %+v, want %+v", i+1, got, want)
		}
	}
}

func TestPeersOnLinks(t *testing.T) {
	cfg, err := parseBGP(`asn: 1, peers: [{interface: eth0, asn: 2}, {address: fe80::1%eth1, asn: 2, source: fe80::2%eth1},
  {address: fe80::1%eth2, asn: 2, source: fe80::2}, {address: fe80::9%eth2, asn: 2}]`)
	must(t, err)
	var got []string
	for _, peer := range cfg.BGP.Peers {
		got = append(got, peer.Name()+" "+peer.Link()+" "+peer.Source.String())
	}
	assertEqual(t, got, []string{"eth0 eth0 invalid IP", "fe80::1%eth1 eth1 fe80::2", "fe80::1%eth2 eth2 fe80::2", "fe80::9%eth2 eth2 invalid IP"})
}

func TestBGPErrors(t *testing.T) {
	const peer = "asn: 1, peers: [{address: 10.0.0.1, asn: 2"
	const unnumbered = "asn: 1, peers: [{interface: eth0, asn: 2"
	const valid = peer + "}], "
	secret := strings.Repeat("s3cret", 14)
	for section, want := range map[string]string{
		"asn: 1":            "bgp has no peers",
		"asn: 1, peers: []": "peers is empty",
		"asn: 23456, peers: [{address: 10.0.0.1, asn: 2}]":         "stands in",
		"asn: 2, prepend: 1, peers: [{address: 10.0.0.1, asn: 2}]": "use med",
		"asn: 2, peers: {address: 10.0.0.1, asn: 2, multihop: 3}":  "remove multihop",
		`asn: 1, peers: [{address: "10.0.0.1:179", asn: 2}]`:       "has a port",
		peer + "}, {address: 10.0.0.1, asn: 3}]":                   "listed twice",
		peer + `, source: "2001:db8::2"}]`:                         "router's family",
		peer + ", next_hop: [10.0.0.2, 10.0.0.3]}]":                "second of its family",
		peer + ", password: " + secret + "}]":                      "84 bytes",
		peer + ", password: a, password_file: b}]":                 "keep one",
		valid + `router_id: "2001:db8::2"`:                         "IPv4 address",
		valid + `communities: ["65536:1"]`:                         "not a community",
		valid + `communities: ["1:2:3:4"]`:                         "not a community",
		valid + "bfd: {interval: 1ms}":                             "out of range",
		valid + "bfd: fast":                                        "neither true nor false",
		"asn: 1, peers: {asn: 2}":                                  "or for an unnumbered one its interface",
		peer + ", interface: eth0}]":                               "keep one",
		`asn: 1, peers: {address: "fe80::1", asn: 2}`:              "write it as fe80::1%eth0",
		`asn: 1, peers: {address: "fe80::1%eth0/64", asn: 2}`:      "names no interface",
		`asn: 1, peers: {address: "2001:db8::1%eth0", asn: 2}`:     "has a zone",
		`asn: 1, peers: {interface: "eth0, eth1", asn: 2}`:         "not an interface name",
		"asn: 1, peers: {interface: eth3, asn: 2}":                 "add that to dataplane.interfaces",
		unnumbered + ", multihop: 2}]":                             "no effect on a router that is on the link",
		unnumbered + ", source: 10.0.0.2}]":                        "not a link-local address on eth0",
		unnumbered + `, source: "fe80::2%eth1"}]`:                  "not a link-local address on eth0",
		unnumbered + "}, {interface: eth0, asn: 3}]":               "eth0 is listed twice",
		unnumbered + `}, {address: "fe80::1%eth0", asn: 2}]`:       "listed twice",
		valid + "hold_time: 3500ms":                                "counts in seconds",
		valid + "graceful_restart: 2h":                             "out of range",
	} {
		_, err := parseBGP(section)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: got %v, want one error with %q", section, err, want)
		}
	}
}
