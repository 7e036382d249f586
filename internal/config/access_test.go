package config

import (
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/acl/acltest"
)

// withAccess has the top-level keys on line 1 and the service's on line 2.
func withAccess(top, service string) (*Config, error) {
	return Parse("fwd.yaml", fmt.Appendf(nil, `%s
services: {web: {listen: "192.0.2.10:80", mode: dsr, pool: web, %s}}
pools: {web: {backends: [198.51.100.11]}}
dataplane: {interfaces: [eth0]}
`, top, service))
}

func TestAccessRules(t *testing.T) {
	list := acltest.File(t, "\uFEFF# a list\r\n10.1.0.0/16 ; SBL1\r\n")
	wide := acltest.File(t, "\xff\xfe"+strings.Join(strings.Split("10.1.0.0/16", ""), "\x00")+"\x00")
	database := "geoip_file: " + acltest.Countries(t, map[string]string{"10.1.0.0/16": "NO", "10.2.0.0/16": "SE"})
	clients := []string{"10.1.1.1", "10.1.2.1", "10.2.0.1", "2001:db8::1"}
	for _, c := range []struct{ top, service, want string }{
		{"", "deny: []", "++++"},
		{"", "deny: 10.1.0.0/16", "--++"},
		{"", "allow: 10.1.0.0/16", "++--"},
		{"", "deny: 10.1.0.0/16, allow: 10.1.1.1", "+-++"},
		{"", "allow: 10.1.0.0/16, deny: 10.1.1.1", "-+--"},
		{"", "allow: 10.1.0.0/16, deny: 10.1.1.1, unlisted: allow", "-+++"},
		{"", "unlisted: deny", "----"},
		{"deny: ['::/0', 10.1.1.0/24]", "allow: [10.1.0.0/16, 10.1.1.1]", "-+--"},
		{"deny_file: " + list, "", "--++"},
		{"", "allow_file: " + wide, "++--"},
		{"", "deny_file: " + acltest.File(t, ""), "++++"},
		{"", "deny_file: " + list + ", allow: [10.1.1.1, 10.9.9.9], unlisted: allow", "+-++"},
		{database, "deny_countries: no", "--++"},
		{database, "allow_countries: [NO, SE], deny: 10.1.1.1, unlisted: deny", "-++-"},
	} {
		cfg, err := withAccess(c.top, c.service)
		if err != nil {
			t.Errorf("%+v: %v", c, err)
			continue
		}
		manager, got := acl.NewManager(nil), ""
		manager.Configure(cfg.Access)
		for _, client := range clients {
			got += map[bool]string{true: "+", false: "-"}[manager.Policy().Gate("web").Check(netip.MustParseAddr(client)) == acl.Admitted]
		}
		if got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAListIsJudgedForEachUseThoughItIsReadOnce(t *testing.T) {
	for _, c := range []struct{ text, fit, unfit, want string }{
		{"10.0.0.1\n0.0.0.0/0 deny", "deny_file: ", "allow_file: ", `line 2: "0.0.0.0/0 deny" says to deny`},
		{"ip,action\n10.0.0.1,allow", "allow_file: ", "deny_file: ", `line 2: "10.0.0.1,allow" says to allow`},
		{"10.0.0.7;10.0.0.99;alice laptop", "deny_file: ", "allow_file: ", "could be a range"},
	} {
		path := acltest.File(t, c.text)
		inUse, err := withAccess(c.fit+path, "")
		if err != nil {
			t.Errorf("%+v: %v", c, err)
		}
		for _, top := range []string{"", c.fit + path} {
			if _, err := withAccess(top, c.unfit+path); err == nil || !strings.Contains(err.Error(), ":2: "+c.unfit[:len(c.unfit)-2]) || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%+v after %q: %v", c, top, err)
			}
		}
		runtime.KeepAlive(inUse)
	}
}

func TestRatesAndBursts(t *testing.T) {
	cfg, err := withAccess("", "rate_limits: {flows_per_source: 120 / m, flows: 1_000, packets: {rate: 2/h, burst: 7}, bandwidth: 2.5 Gbps}")
	want := acl.Limits{
		Flows:   acl.Limit{PerSource: acl.Rate{Every: time.Second / 2, Burst: 120}, Total: acl.Rate{Every: time.Millisecond, Burst: 1000}},
		Packets: acl.Limit{Total: acl.Rate{Every: 30 * time.Minute, Burst: 7}}, MaxSources: 65536, Bandwidth: 2.5e9,
	}
	if err != nil || cfg.Access.Services["web"].Limits != want {
		t.Errorf("got %+v, %v", cfg, err)
	}
}

func TestAccessErrors(t *testing.T) {
	list, database := acltest.File(t, "10.0.0.0/8\n"), "geoip_file: "+acltest.Countries(t, map[string]string{"10.1.0.0/16": "GB"})
	for _, c := range []struct{ top, service, want string }{
		{"deny: 10.1.2.3/8", "", `:1: deny "10.1.2.3/8" has bits set beyond its length; write 10.0.0.0/8`},
		{"", "deny: 10.0.0.0/33", `:2: deny "10.0.0.0/33" has no valid length after the slash; write a number from 0 to 32`},
		{"", "deny: example.com", "is not an address or a prefix"},
		{"", "deny: '::ffff:10.0.0.1'", "write it as 10.0.0.1"},
		{"", "deny: 10.0.0.1, allow: 10.0.0.1/32", "is denied too"},
		{"", "allow: []", "allow is empty"},
		{"", "allow: 10.0.0.1, unlisted: allow", "no effect where nothing is denied"},
		{"", "allow: 10.0.0.1, deny_file: " + list, "add unlisted: allow or unlisted: deny"},
		{"", "deny_file: absent.txt", "cannot read the file"},
		{"", "deny_file: " + acltest.File(t, "10.0.0.1\n\n10.0.0.\n"), `line 3: "10.0.0." is not an address`},
		{"", "allow_file: " + acltest.File(t, "# nobody\n"), "has no prefix"},
		{"", "deny_file: [" + strings.Repeat("a, ", maxListFiles) + "a]", "the limit is 16"},
		{"", "deny_countries: GB", ":2: deny_countries needs a database"},
		{database, "", ":1: geoip_file has no effect"},
		{database, "deny_countries: UK", `:2: deny_countries "UK" has no network in the database`},
		{database, "deny_countries: Britain", "is not a country code"},
		{database, "deny_countries: GB, allow_countries: gb", "is denied too"},
		{"geoip_file: " + list, "deny_countries: GB", "in MaxMind's format"},
		{"geoip_file: " + t.TempDir(), "deny_countries: GB", "this is a directory"},
		{"", "rate_limits: {}", "rate_limits is empty"},
		{"", "rate_limits: {requests_per_source: 5}", "no effect unless the mode is http"},
		{"", "rate_limits: {bandwidth: 10MB/s}", "write bits per second with kbit/s"},
		{"", "rate_limits: {bandwidth: 100}", "is not a bandwidth"},
		{"", "rate_limits: {bandwidth: 0Mbit/s}", "write from 8kbit/s to 400Gbit/s"},
		{"", "rate_limits: {flows: 0}", "is out of range"},
		{"", "rate_limits: {flows: 1.5/s}", "is not a rate"},
		{"", "rate_limits: {flows: 5/d}", "is not a rate"},
		{"", "rate_limits: {flows: {burst: 5}}", "flows has no rate"},
		{"", "rate_limits: {flows: {rate: 1/h, burst: 25}}", "takes more than 24h"},
		{"", "rate_limits: {flows: 5, max_sources: 100}", "max_sources has no effect"},
		{"", "rate_limits: {flows_per_source: 5, packets_per_source: 5, max_sources: 16777216}", "lower max_sources"},
	} {
		if _, err := withAccess(c.top, c.service); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
