package config

import (
	"fmt"
	"strings"
	"testing"
)

// errorCase is a file with exactly one error.
type errorCase struct {
	text string
	line int
	want string
}

func assertErrors(t *testing.T, cases []errorCase) {
	t.Helper()
	for _, f := range cases {
		errs := mustFail(t, f.text)
		if len(errs) != 1 || errs[0].At.Line != f.line || !strings.Contains(errs[0].Message, f.want) {
			t.Errorf("want only line %d with %q, got\n%v", f.line, f.want, errs)
		}
		if !strings.Contains(errs[0].Message, "; ") {
			t.Errorf("no remedy in %v", errs[0])
		}
	}
}

func TestKeyErrors(t *testing.T) {
	assertErrors(t, []errorCase{
		{edited("backends", "backend"), 5, `unknown key "backend" in pool "web"; did you mean "backends"?`},
		{edited("mode", "mdoe"), 9, `did you mean "mode"?`},
		{edited("pools", "Pools"), 3, `did you mean "pools"?`},
		{edited("pool: web", "pools: web"), 10, `did you mean "pool"?`},
		{withPool("interval: 2s"), 6, "it belongs in a pool's health"},
		{smallest + "admin: {port: 9470}", 11, `unknown key "port" in admin`},
		{withService("mode: dsr"), 11, `"mode" is already set on line 9`},
		{edited("    mode: nat\n", ""), 7, `service "web" has no mode`},
		{smallest[:strings.Index(smallest, "services")], 1, "the file has no services"},
		{smallest[:strings.Index(smallest, "services")] + "services: {}", 6, "services is empty"},
		{withBackends(""), 5, "backends is empty"},
		{withPool("health:"), 6, "health has no value"},
		{"version: 2\nother: 1", 1, "upgrade fwd"},
		{edited("  web:\n    listen", "  \"a/b\\n\":\n    listen"), 7, "invalid name"},
		{withService("<<: 3"), 11, "merges mappings only"},
		{withService("idle_timeout: *soon"), 11, "no complete anchor"},
		{withPool("health: &h {<<: *h}"), 6, "no complete anchor"},
		{withService("idle_timeout: !env X"), 11, `tag "!env"`},
		{"- a\n- b", 1, "the file is a list"},
	})
}

func TestValueErrors(t *testing.T) {
	assertErrors(t, []errorCase{
		{edited("nat", "fulnat"), 9, `did you mean "fullnat"?`},
		{edited("nat", "vxlan"), 9, "use nat, fullnat, dsr, ipip, gre, gue, http or tcp"},
		{edited("nat", "[nat]"), 9, "mode is a list"},
		{edited("eth0", "eth0, eth0"), 2, "listed twice"},
		{edited("eth0", "eth0 eth1"), 2, "not an interface name"},
		{withService("idle_timeout: 30"), 11, "has no unit"},
		{withService("idle_timeout: 1d"), 11, "not a duration"},
		{withService("idle_timeout: 99ms"), 11, "from 100ms to 720h"},
		{withService("idle_timeout: 721h"), 11, "out of range"},
		{withDataplane("max_flows: 15"), 3, "from 16 to 100000000"},
		{withDataplane("max_flows: 99999999999999999999"), 3, "out of range"},
		{withDataplane("max_flows: 1,000"), 3, "not a whole number"},
		{withDataplane("max_flows: 100.000"), 3, "not a whole number"},
		{withDataplane("busy_poll: 1"), 3, "neither true nor false"},
		{smallest + "admin: {socket: /" + strings.Repeat("s", 107) + "}", 11, "Linux allows 107"},
		{smallest + "state_dir: ~/fwd", 11, "only a shell expands"},
		{withBackends("{address: 10.0.0.1, weight: 65536}"), 5, "from 0 to 65535"},
		{withPool("table_size: 65536"), 6, "not prime; use 65537"},
		{edited("[10.0.0.11, 10.0.0.12]", "[a, b, c]\n    table_size: 2"), 6, "less than the pool's 3 backends"},
		{withPool("resolve_interval: 5s"), 6, "without DNS names"},
		{withPool("panic_threshold: 5\n    passive: false"), 6, "no effect"},
		{withPool("passive: {ejection_time: 1m, max_ejection_time: 1s}"), 6, "at least 1m"},
	})
}

func TestAddressErrors(t *testing.T) {
	assertErrors(t, []errorCase{
		{withBackends("10.0.0.256"), 5, "not a valid IPv4"},
		{withBackends("10.0.0.011"), 5, "not a valid IPv4"},
		{withBackends("10.0.0"), 5, "not a valid IPv4"},
		{withBackends("10.0.0.1O:80"), 5, "not a valid IPv4"},
		{withBackends("10.0.0.1.80"), 5, "not a valid IPv4"},
		{withBackends("2001:db8::g"), 5, "not a valid IPv6"},
		{withBackends("10.0.0.1:0"), 5, "no valid port"},
		{withBackends("10.0.0.1:65536"), 5, "no valid port"},
		{withBackends("10.0.0.1: 80"), 5, "with no space"},
		{withBackends("10.0.0.1 10.0.0.2"), 5, "as a list"},
		{withBackends("10.0.0.1/24"), 5, "prefix length"},
		{withBackends("http://a.test"), 5, "is a URL"},
		{withBackends("a..test"), 5, "nor a DNS name"},
		{withBackends("127.0.0.1"), 5, "loopback"},
		{withBackends("::1"), 5, "loopback"},
		{withBackends("224.0.0.1"), 5, "multicast"},
		{withBackends("255.255.255.255"), 5, "broadcast"},
		{withBackends("fe80::1"), 5, "link-local"},
		{withBackends("fe80::1%eth0"), 5, "has a zone"},
		{withBackends("::ffff:10.0.0.1"), 5, "write it as 10.0.0.1"},
		{withListen("0.0.0.0:80"), 8, "no wildcard"},
		{withListen("192.0.2.10"), 8, "has no port"},
		{withListen("2001:db8::1:80"), 8, "brackets and quotes"},
		{withListen("a.test:80"), 8, "not an IP address"},
		{withDataplane("snat: 10.0.0.9:1"), 3, "has a port"},
	})
}

func TestHealthErrors(t *testing.T) {
	var cases []errorCase
	for health, want := range map[string]string{
		"{sni: a.test}":                                "sni has no effect on a check of type tcp",
		"{type: grpc, sni: a.test}":                    "without tls: true",
		"{type: https, tls: true}":                     "tls has no effect",
		"{type: https, skip_verify: true, ca_file: c}": "ca_file has no effect",
		"{type: https, ca_file: missing.pem}":          "no such file",
		"{type: https, ca_file: config.go}":            "holds no certificate",
		"{type: https, sni: a.test:443}":               "not a server name",
		"{type: htp, path: /}":                         `did you mean "http"?`,
		"{type: http, path: healthz}":                  "start with a slash",
		"{type: http, path: /a b}":                     "%20",
		`{type: http, host: "a\r\nb: c"}`:              "invisible character U+000D",
		"{type: http, host: a/b}":                      "not a valid Host",
		"{type: http, expect_status: 600}":             "not an HTTP status",
		"{type: http, expect_status: 300-200}":         "runs backwards",
		"{type: http, expect_body: (}":                 "missing closing )",
		"{type: udp}":                                  "has no send",
		"{type: udp, send: a, send_hex: 61}":           "both set",
		"{type: udp, send_hex: abc}":                   "not hexadecimal",
		"{type: dns}":                                  "has no query",
		"{type: dns, query: a, query_type: AAA}":       `did you mean "AAAA"?`,
		"{type: path, port: 80}":                       "port has no effect",
		"{type: path, proxy_protocol: true}":           "proxy_protocol has no effect",
		"{type: path, send: a}":                        "unless a UDP service",
		"{jitter: 3s}":                                 "from 0s to 2s",
	} {
		cases = append(cases, errorCase{withPool("health: " + health), 6, want})
	}
	long := withPool("health: {type: udp, send: " + strings.Repeat("a", maxPayload+1) + "}")
	assertErrors(t, append(cases, errorCase{long, 6, "fits one packet"}))
}

func TestCrossChecks(t *testing.T) {
	withUnusedPool := func(pool string) string { return edited("services:", "  spare: "+pool+"\nservices:") }
	assertErrors(t, []errorCase{
		{edited("pool: web", "pool: wbe"), 10, `did you mean "web"?`},
		{edited("pool: web", "pool: database"), 10, "define it under pools"},
		{smallest + "  again: {listen: 192.0.2.10:80, mode: dsr, pool: web}", 11, `"web" already listens on tcp 192.0.2.10:80, on line 8`},
		{withListen(`"[2001:db8::1]:80"`), 8, "no IPv6 backend"},
		{edited("nat", "dsr", "10.0.0.12", "10.0.0.12:81"), 5, "dsr cannot change port 80"},
		{edited("nat", "dsr", "10.0.0.12", "a.test:80", "192.0.2.10:80", "[192.0.2.10:80, 192.0.2.10:81]"), 5, "dsr cannot change port 81"},
		{edited("nat", "fullnat", "pools:", "  snat: 2001:db8::9\npools:"), 9, "needs an IPv4 source address"},
		{withBackends("192.0.2.10:81"), 5, `listen address of service "web"`},
		{withDataplane("snat: 10.0.0.11"), 6, "is an snat address"},
		{withBackends("a.test, A.test."), 5, "already in this pool"},
		{withBackends("10.0.0.1, 10.0.0.1:80"), 5, "takes port 80 from its service"},
		{withUnusedPool("{backends: [10.0.0.1], health: {}}"), 6, "no port to be checked on"},
		{withUnusedPool("{backends: [10.0.0.1], health: {type: path}}"), 6, "no service uses pool"},
		{withPool("health: {type: path}") + "    protocol: udp", 6, "needs send or send_hex"},
		{strings.Replace(withPool("passive: true"), "nat", "dsr", 1), 6, "only dsr and tunnel services"},
	})
	for _, text := range []string{
		edited("nat", "dsr", "10.0.0.12", `10.0.0.12:80, "[2001:db8::1]:81"`),
		edited("10.0.0.12", "a.test", "192.0.2.10:80", `"[2001:db8::1]:80"`),
		withBackends("10.0.0.1, 10.0.0.1:81"),
		withUnusedPool("{backends: [10.0.0.1:80], health: {}}"),
		withPool("health: {type: path, send_hex: ff}") + "    protocol: udp",
	} {
		mustParse(t, text)
	}
}

func TestEveryErrorIsListedByLine(t *testing.T) {
	errs := mustFail(t, edited("eth0", "eth/0", "10.0.0.12", "10.0.0.", "pool: web", "pool: webs\n    protocols: udp"))
	assertEqual(t, errs.Error(), `fwd.yaml:2: interfaces "eth/0" is not an interface name; write it as ip link shows it, and several as a list: [eth0, eth1]
fwd.yaml:5: backend "10.0.0." is not a valid IPv4 address; write four numbers from 0 to 255, without leading zeros
fwd.yaml:10: unknown pool "webs" in service "web"; did you mean "web"?
fwd.yaml:11: unknown key "protocols" in service "web"; did you mean "protocol"?`)
}

func TestErrorsAreCapped(t *testing.T) {
	for _, count := range []int{MaxErrors, MaxErrors + 1, 5000} {
		errs := mustFail(t, smallest+repeat(count, "", func(i int) string { return fmt.Sprintf("key%d: 1\n", i) }))
		capped := strings.Contains(errs[len(errs)-1].Message, "more than 100 errors")
		if len(errs) != min(count, MaxErrors+1) || capped != (count > MaxErrors) {
			t.Errorf("%d faults gave %d errors, ending in %v", count, len(errs), errs[len(errs)-1])
		}
	}
}
