package config

import (
	"errors"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/policy/balance"
)

const smallest = `dataplane:
  interfaces: [eth0]
pools:
  web:
    backends: [10.0.0.11, 10.0.0.12]
services:
  web:
    listen: 192.0.2.10:80
    mode: nat
    pool: web
`

// edited returns smallest with each old text replaced by the new one after it.
func edited(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(smallest) }

// withDataplane adds line 3, withPool line 6 and withService line 11.
func withDataplane(line string) string { return edited("pools:", "  "+line+"\npools:") }
func withPool(line string) string      { return edited("services:", "    "+line+"\nservices:") }
func withService(line string) string   { return smallest + "    " + line + "\n" }
func withBackends(list string) string  { return edited("10.0.0.11, 10.0.0.12", list) }
func withListen(value string) string   { return edited("192.0.2.10:80", value) }

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	cfg, err := Parse("/etc/fwd/fwd.yaml", []byte(text))
	if err != nil {
		t.Fatalf("%v\nin\n%.2000s", err, text)
	}
	return cfg
}

func mustFail(t *testing.T, text string) Errors {
	t.Helper()
	cfg, err := Parse("fwd.yaml", []byte(text))
	errs, ok := errors.AsType[Errors](err)
	if !ok || cfg != nil {
		t.Fatalf("got error %v for\n%.2000s", err, text)
	}
	return errs
}

func withoutPositions(cfg *Config) *Config {
	for i := range cfg.Services {
		cfg.Services[i].At = Position{}
	}
	for i := range cfg.Pools {
		cfg.Pools[i].At, cfg.Pools[i].listed, cfg.Pools[i].rules = Position{}, nil, nil
		for j := range cfg.Pools[i].Backends {
			cfg.Pools[i].Backends[j].At = Position{}
		}
	}
	return cfg
}

func assertEqual[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("\n got %+v\nwant %+v", got, want)
	}
}

var ip = netip.MustParseAddr

func TestDefaults(t *testing.T) {
	at := func(line int) Position { return Position{"/etc/fwd/fwd.yaml", line} }
	cfg := mustParse(t, smallest)
	cfg.Pools[0].listed, cfg.Pools[0].rules = nil, nil
	assertEqual(t, cfg, &Config{
		Dataplane: Dataplane{
			Interfaces: []string{"eth0"}, XDPMode: XDPAuto, Offload: OffloadAuto, MaxFlows: 1_000_000,
			ManageAddresses: true, NeighborRefresh: 5 * time.Second,
			Timeouts: Timeouts{10 * time.Second, 15 * time.Minute, 2 * time.Minute, time.Minute},
		},
		Admin:    Admin{Socket: "/run/fwd/fwd.sock"},
		StateDir: "/var/lib/fwd",
		Pools: []Pool{{
			Name: "web", At: at(4), Policy: balance.PolicyMaglev,
			Backends: []Backend{
				{Name: "10.0.0.11", At: at(5), Addr: ip("10.0.0.11"), Weight: 1},
				{Name: "10.0.0.12", At: at(5), Addr: ip("10.0.0.12"), Weight: 1},
			},
			Passive:      &Passive{5, 10 * time.Second, 5 * time.Minute, 50},
			DrainTimeout: 5 * time.Minute, Failback: true, ResolveInterval: 30 * time.Second,
		}},
		Services: []Service{{
			Name: "web", At: at(7), Listen: []Listen{{ip("192.0.2.10"), 80, 80}},
			Protocol: TCP, Mode: ModeNAT, Pool: "web", IdleTimeout: 15 * time.Minute, SYNProxy: SYNProxyAuto,
		}},
	})
}

func TestEveryKeyTakesEffect(t *testing.T) {
	const s = time.Second
	cfg := mustParse(t, `
version: 1
dataplane:
  interfaces: [eth0, eth1]
  cpus: [3, 0]
  xdp_mode: generic
  busy_poll: true
  max_flows: 2_000
  snat: [192.0.2.10, 2001:db8::200]
  manage_addresses: false
  neighbor_refresh: 7s
  timeouts: {half_open: 1s, established: 2s, closing: 3s, udp: 4s}
admin: {socket: run/fwd.sock}
state_dir: ../state
pools:
  web:
    policy: two_choices
    table_size: 251
    backends:
      - {address: "[2001:db8::1]:8080", weight: 0, backup: true, max_connections: 9}
      - App.example.com:81
    drain_timeout: 0
    slow_start: 5s
    panic_threshold: 30%
    resolve_interval: 6s
    persistence: {ttl: 8s, ipv4_prefix: 24, ipv6_prefix: 48, max_entries: 10}
    passive: {failures: 2, ejection_time: 9s, max_ejection_time: 11s, max_ejected_percent: 100}
services:
  b: {listen: 192.0.2.10:53, protocol: udp, mode: fullnat, pool: web}
  a: {listen: [192.0.2.10:53, "[2001:db8::5]:80"], mode: nat, pool: web, idle_timeout: 12s}
`)
	assertEqual(t, withoutPositions(cfg), &Config{
		Dataplane: Dataplane{
			Interfaces: []string{"eth0", "eth1"}, CPUs: []int{3, 0}, XDPMode: XDPGeneric, Offload: OffloadAuto, BusyPoll: true,
			MaxFlows: 2000, SNAT: []netip.Addr{ip("192.0.2.10"), ip("2001:db8::200")},
			NeighborRefresh: 7 * s, Timeouts: Timeouts{s, 2 * s, 3 * s, 4 * s},
		},
		Admin:    Admin{Socket: "/etc/fwd/run/fwd.sock"},
		StateDir: "/etc/state",
		Pools: []Pool{{
			Name: "web", Policy: balance.PolicyTwoChoices, TableSize: 251,
			Backends: []Backend{
				{Name: "[2001:db8::1]:8080", Addr: ip("2001:db8::1"), Port: 8080, Priority: 1, MaxConnections: 9},
				{Name: "App.example.com:81", Host: "app.example.com", Port: 81, Weight: 1},
			},
			Passive: &Passive{2, 9 * s, 11 * s, 100}, Persistence: &balance.Persistence{TTL: 8 * s, IPv4Prefix: 24, IPv6Prefix: 48, MaxEntries: 10},
			SlowStart: 5 * s, PanicThreshold: 30, ResolveInterval: 6 * s, Failback: true,
		}},
		Services: []Service{
			{
				Name: "a", Listen: []Listen{{ip("192.0.2.10"), 53, 53}, {ip("2001:db8::5"), 80, 80}},
				Protocol: TCP, Mode: ModeNAT, Pool: "web", IdleTimeout: 12 * s, SYNProxy: SYNProxyAuto,
			},
			{
				Name: "b", Listen: []Listen{{ip("192.0.2.10"), 53, 53}},
				Protocol: UDP, Mode: ModeFullNAT, Pool: "web", IdleTimeout: 4 * s,
			},
		},
	})
}

func TestHealthSettings(t *testing.T) {
	const ms = time.Millisecond
	for text, change := range map[string]func(*Health){
		"{}":                func(*Health) {},
		"{interval: 300ms}": func(h *Health) { h.Interval, h.Jitter, h.Timeout = 300*ms, 30*ms, 300*ms },
		"{port: 81, jitter: 0, timeout: 50ms, rise: 4, fall: 5}": func(h *Health) {
			h.Ports, h.Jitter, h.Timeout, h.Rise, h.Fall = []uint16{81}, 0, 50*ms, 4, 5
		},
		"{type: http}": func(h *Health) { h.Type, h.Path, h.ExpectStatus = HealthHTTP, "/", []StatusRange{{200, 399}} },
		`{type: https, path: "/a?b=c", host: "h:1", sni: s, skip_verify: true, expect_status: [204, 3xx, 401-403], expect_body: "^a: b"}`: func(h *Health) {
			h.Type, h.TLS, h.Path, h.Host, h.SNI, h.SkipVerify = HealthHTTPS, true, "/a?b=c", "h:1", "s", true
			h.ExpectStatus = []StatusRange{{204, 204}, {300, 399}, {401, 403}}
			h.ExpectBody = regexp.MustCompile("^a: b")
		},
		"{type: grpc, tls: true, service: a.B}": func(h *Health) { h.Type, h.TLS, h.Service = HealthGRPC, true, "a.B" },
		`{type: udp, send: " a:b\n", expect_hex: 0010}`: func(h *Health) {
			h.Type, h.Send, h.Expect = HealthUDP, []byte(" a:b\n"), []byte{0, 0x10}
		},
		`{type: udp, send_hex: "ff 00", expect: 1.10}`: func(h *Health) {
			h.Type, h.Send, h.Expect = HealthUDP, []byte{0xff, 0}, []byte("1.10")
		},
		"{type: dns, query: a.test}":              func(h *Health) { h.Type, h.Query, h.QueryType = HealthDNS, "a.test", "A" },
		`{type: dns, query: ".", query_type: ns}`: func(h *Health) { h.Type, h.Query, h.QueryType = HealthDNS, ".", "NS" },
		"{type: path}":                            func(h *Health) { h.Type = HealthPath },
	} {
		want := &Health{Type: HealthTCP, ServicePort: 79, Interval: 2000 * ms, Jitter: 200 * ms, Timeout: 1000 * ms, Rise: 2, Fall: 3, InitialState: "up"}
		change(want)
		cfg := mustParse(t, withPool("health: "+text)+"  low: {listen: 192.0.2.10:79, mode: nat, pool: web}\n")
		want.Unchecked = cfg.Pools[0].Health.Unchecked // see TestDefaultAndUncheckedPorts
		assertEqual(t, cfg.Pools[0].Health, want)
	}
}

func TestOptionalFeatures(t *testing.T) {
	pool := func(line string) Pool { return mustParse(t, withPool(line)).Pools[0] }
	assertEqual(t, pool("passive: false").Passive, nil)
	assertEqual(t, pool("passive: true").Passive, &Passive{5, 10 * time.Second, 5 * time.Minute, 50})
	assertEqual(t, pool("passive: {ejection_time: 1h}").Passive, &Passive{5, time.Hour, time.Hour, 50})
	assertEqual(t, pool("passive: {max_ejection_time: 1s}").Passive, &Passive{5, time.Second, time.Second, 50})
	assertEqual(t, pool("persistence: false").Persistence, nil)
	assertEqual(t, pool("persistence: {}").Persistence, &balance.Persistence{TTL: 10 * time.Minute, IPv4Prefix: 32, IPv6Prefix: 64, MaxEntries: 65536})
}

func TestMergeKeysPreferOwnThenEarlier(t *testing.T) {
	cfg := mustParse(t, edited("services:", `  a: &a {backends: &list [10.0.0.1], policy: least_conn, slow_start: 1s}
  b: &b {backends: *list, policy: round_robin, drain_timeout: 2s}
  c:
    slow_start: 3s
    <<: [*a, *b]
services:`))
	c := cfg.Pools[2]
	if c.Policy != balance.PolicyLeastConn || c.SlowStart != 3*time.Second || c.DrainTimeout != 2*time.Second || c.Backends[0].Name != "10.0.0.1" {
		t.Errorf("merged pool is %+v", c)
	}
}

func TestRestartKeys(t *testing.T) {
	old := mustParse(t, smallest)
	for text, want := range map[string][]string{
		edited("eth0", "eth1"):                   {"dataplane.interfaces"},
		withDataplane("cpus: 1"):                 {"dataplane.cpus"},
		withDataplane("xdp_mode: native"):        {"dataplane.xdp_mode"},
		withDataplane("busy_poll: true"):         {"dataplane.busy_poll"},
		withDataplane("max_flows: 16"):           {"dataplane.max_flows"},
		smallest + "admin: {socket: /s}":         {"admin.socket"},
		smallest + "state_dir: /s":               {"state_dir"},
		smallest + "state_dir: /var/lib/fwd/":    nil,
		withDataplane("max_flows: 1000000"):      nil,
		withDataplane("snat: 10.0.0.200"):        nil,
		withDataplane("manage_addresses: false"): nil,
		withDataplane("timeouts: {udp: 1s}"):     nil,
	} {
		if got := RestartKeys(old, mustParse(t, text)); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v for\n%s", got, want, text)
		}
	}
}

func TestListenString(t *testing.T) {
	assertEqual(t, Listen{ip("192.0.2.1"), 80, 80}.String(), "192.0.2.1:80")
	assertEqual(t, Listen{ip("2001:db8::1"), 80, 90}.String(), "[2001:db8::1]:80-90")
}

// Programs that write JSON may add .0 to every number.
func TestTheVersionMayHaveAPoint(t *testing.T) {
	assertEqual(t, withoutPositions(mustParse(t, smallest+"version: 1.0")), withoutPositions(mustParse(t, smallest)))
}
