package diff

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/maglev"
)

const base = `dataplane: {interfaces: [eth0]}
pools:
  web: {backends: [10.0.0.1, 10.0.0.2, 10.0.0.3]}
services:
  web: {listen: 192.0.2.10:80, mode: nat, pool: web}
`

func edited(t *testing.T, file string, replacements ...string) admin.ConfigDiff {
	t.Helper()
	var states [2]State
	for i, text := range []string{file, strings.NewReplacer(replacements...).Replace(file)} {
		cfg, err := config.Parse(fmt.Sprint(i), []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		states[i] = AllHealthy(cfg)
	}
	return Between(states[0], states[1])
}

func TestChangesAreNamedByKey(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"pools:", "\n# moved down\npools:", ""},
		{"[10.0.0.1, 10.0.0.2,", "[10.0.0.2, {address: 10.0.0.1, weight: 1},", ""},
		{"mode: nat", "mode: NAT, idle_timeout: 900s", ""},
		{"mode: nat", "mode: nat, max_mss: 1400, idle_timeout: 1m", "changed services.web.idle_timeout 15m0s 1m0s; changed services.web.max_mss 0 1400"},
		{":80,", ":81,", "changed services.web.listen [192.0.2.10:80] [192.0.2.10:81]"},
		{"10.0.0.3", "10.0.0.4:81", "added pools.web.backends[10.0.0.4:81]; removed pools.web.backends[10.0.0.3]"},
		{"10.0.0.3", "{address: 10.0.0.3, weight: 2}", "changed pools.web.backends[10.0.0.3].weight 1 2"},
		{"{backends", "{health: {}, passive: false, backends", "added pools.web.health; removed pools.web.passive"},
		{"  web: {listen", "  www: {listen", "added services.www; removed services.web"},
		{"[eth0]", "[eth0], cpus: 1, xdp_mode: native", "changed dataplane.cpus [] [1]; changed dataplane.xdp_mode auto native"},
	} {
		var got []string
		for _, change := range edited(t, base, c.from, c.to).Changes {
			got = append(got, strings.TrimSpace(strings.Join([]string{change.Kind, change.Key, change.Before, change.After}, " ")))
		}
		if diff := cmp.Diff(c.want, strings.Join(got, "; ")); diff != "" {
			t.Errorf("%q: %s", c.to, diff)
		}
	}
}

func TestKeysAreNotShown(t *testing.T) {
	key := strings.Repeat("5a", 16)
	file := strings.NewReplacer("[10.0.0.1, 10.0.0.2, 10.0.0.3]", "[{address: 10.0.0.1, server_id: 0a}]",
		"mode: nat", "mode: nat, protocol: udp, quic: {nonce_length: 4, key: "+key+"}").Replace(base)
	if got := edited(t, file).Changes; len(got) > 0 {
		t.Errorf("the same key differs: %v", got)
	}
	want := []admin.Change{{Kind: admin.Changed, Key: "services.web.quic"}}
	if diff := cmp.Diff(want, edited(t, file, key, strings.Repeat("6b", 16)).Changes); diff != "" {
		t.Error(diff)
	}
}

func TestHTTPChanges(t *testing.T) {
	file := strings.Replace(base, "mode: nat", `mode: http, request_headers: {set: {X-Token: first}}, routes: [{match: {prefix: /a}, pool: web}]`, 1)
	file = strings.Replace(file, "services:\n", "services:\n  packets: {listen: 192.0.2.11:80, mode: nat, pool: web}\n", 1)
	want := []admin.Change{
		{Kind: admin.Changed, Key: "services.web.routes[1].match.prefix", Before: "/a", After: "/b"},
		{Kind: admin.Changed, Key: "services.web.request_headers.set[1]"},
	}
	if diff := cmp.Diff(want, edited(t, file, "first", "second", "/a", "/b", "pools:", "\npools:").Changes); diff != "" {
		t.Error(diff)
	}
}

func TestRateLimitsAreNamedOnce(t *testing.T) {
	const key = "services.web.rate_limits."
	for _, c := range []struct {
		from, to string
		want     admin.Change
	}{
		{"", "requests_per_source: 5/s", admin.Change{Kind: admin.Added, Key: key + "requests_per_source"}},
		{"flows_per_source: 5/s", "", admin.Change{Kind: admin.Removed, Key: key + "flows_per_source"}},
		{"flows: 5/s", "flows: {rate: 5/s, burst: 9}", admin.Change{Kind: admin.Changed, Key: key + "flows"}},
		{"requests_per_source: 5/s", "requests_per_source: 5/s, max_sources: 100", admin.Change{Kind: admin.Changed, Key: key + "max_sources", Before: "65536", After: "100"}},
	} {
		mode := func(limits string) string {
			if limits == "" {
				return "mode: http"
			}
			return "mode: http, rate_limits: {" + limits + "}"
		}
		got := edited(t, strings.Replace(base, "mode: nat", mode(c.from), 1), mode(c.from), mode(c.to)).Changes
		if diff := cmp.Diff([]admin.Change{c.want}, got); diff != "" {
			t.Errorf("%q to %q: %s", c.from, c.to, diff)
		}
	}
}

// sampled is the share of random hashes that two tables place differently.
func sampled(t *testing.T, before, after string, sizeAfter int) float64 {
	t.Helper()
	var names [2][]string
	var tables [2]*maglev.Table
	for i, list := range []string{before, after} {
		var backends []maglev.Backend
		for _, digit := range list {
			names[i] = append(names[i], "10.0.0."+string(digit))
			backends = append(backends, maglev.Backend{Name: names[i][len(backends)], Weight: 1})
		}
		table, err := maglev.New(backends, []int{65537, sizeAfter}[i])
		if err != nil {
			t.Fatal(err)
		}
		tables[i] = table
	}
	const samples = 200_000
	random, moved := rand.New(rand.NewPCG(1, 2)), 0
	for range samples {
		if hash := random.Uint64(); names[0][tables[0].Lookup(hash)] != names[1][tables[1].Lookup(hash)] {
			moved++
		}
	}
	return float64(moved) / samples
}

func TestSharesAgreeWithLookups(t *testing.T) {
	for _, c := range []struct {
		from, to, serving string
		size              int
	}{
		{"", "", "123", 65537},
		{", 10.0.0.3", "", "12", 65537},
		{"10.0.0.3", "10.0.0.3, 10.0.0.4", "1234", 65537},
		{"10.0.0.3", "10.0.0.3, {address: 10.0.0.4, backup: true}", "123", 65537},
		{"10.0.0.3", "{address: 10.0.0.3, weight: 0}", "12", 65537},
		{"{backends", "{table_size: 251, backends", "123", 251},
	} {
		tables, want := edited(t, base, c.from, c.to).Tables, sampled(t, "123", c.serving, c.size)
		if len(tables) != 1 || math.Abs(tables[0].Moved-want) > 0.005 || tables[0].SlotsAfter != c.size {
			t.Errorf("%q: got %+v, want %.4f of %d slots", c.to, tables, want, c.size)
		}
	}
}

func TestEachListenerHasItsOwnTable(t *testing.T) {
	for mode, want := range map[string]map[string]float64{"nat": {"ipv4": 0, "ipv6": 1}, "gre": {"tunnel": 0.25}} {
		got := map[string]float64{}
		for _, table := range edited(t, strings.Replace(base, "nat", mode, 1), "10.0.0.3", `10.0.0.3, "2001:db8::1"`).Tables {
			got[table.Table] = math.Round(table.Moved*100) / 100
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s: %s", mode, diff)
		}
	}
}

func TestUnknownAddressesAndRestartsAreNamed(t *testing.T) {
	report := edited(t, base, "10.0.0.3", "web.example", "[eth0]", "[eth1]")
	if !cmp.Equal(report.Restart, []string{"dataplane.interfaces"}) || !cmp.Equal(report.Tables[0].Unresolved, []string{"web.example"}) {
		t.Errorf("got %+v", report)
	}
}
