package config

import (
	"fmt"
	"testing"
	"time"

	"example.com/fwd/internal/policy/balance"
)

// httpFile has the pool's further keys on line 4, and the service's on line 9.
func httpFile(pool, service string) string {
	return fmt.Sprintf("pools:\n  app:\n    backends: [127.0.0.1:8081, \"[::1]:8082\"]\n    %s\nservices:\n  web:\n    mode: http\n    listen: 0.0.0.0:80\n    %s\n", pool, service)
}

func withHTTP(keys string) string { return httpFile("http: {"+keys+"}", "pool: app") }

func withRoute(keys string) string { return httpFile("", "routes: [{"+keys+"}]") }

func withKey(key string) string { return httpFile("", key+"\n    pool: app") }

func TestHTTPNeedsNoDataplane(t *testing.T) {
	cfg := mustParse(t, httpFile("health: {}", "pool: app"))
	h, pool := cfg.Services[0].Proxy, cfg.Pools[0]
	assertEqual(t, h.Routes, []Route{{Name: defaultRoute, Pools: []WeightedPool{{"app", 1}}, ResponseTimeout: time.Minute}})
	assertEqual(t, pool.Policy, balance.PolicyRoundRobin)
	assertEqual(t, pool.Health.ServicePort, 80)
	assertEqual(t, pool.HTTP.Retries.BudgetPercent, 20)
	assertEqual(t, len(cfg.PacketTier().Services), 0)
	mustParse(t, `services: {a: {mode: http, listen: "[::]:80", routes: {redirect: {to: "https://{host}{path}"}}}}`)
}

func TestHTTPSharesAPoolWithPackets(t *testing.T) {
	const web = "  http: {mode: http, listen: 192.0.2.10:8080, pool: web}\n"
	cfg := mustParse(t, smallest+web)
	assertEqual(t, cfg.Pools[0].Policy, balance.PolicyMaglev)
	assertEqual(t, *cfg.Pools[0].Tunnels, TunnelUse{WithIPv4: true})
	assertErrors(t, []errorCase{
		{withBackends("127.0.0.1:81") + web, 5, "loopback"},
		{withBackends("localhost:81") + web, 5, "loopback"},
		{"pools: {a: {backends: [LocalHost:81]}}\nservices: {a: {mode: http, listen: 0.0.0.0:81, pool: a}}", 1, "go round for ever"},
		{smallest + "  http: {mode: http, listen: 192.0.2.10:80, pool: web}", 11, "already listens"},
		{withService("routes: [{respond: {}}]"), 11, "no effect unless the mode is http"},
		{withPool("http: {hedge: p95}"), 6, "no http service uses"},
	})
}

func TestHTTPErrors(t *testing.T) {
	const acme = "tls: {acme: {agree_to_terms: true, "
	assertErrors(t, []errorCase{
		{httpFile("", ""), 6, "has no pool"},
		{httpFile("", "rotes: []"), 9, `did you mean "routes"?`},
		{httpFile("health: {type: path}", "pool: app"), 4, "no packet service uses"},
		{httpFile("passive: false\n    http: {success_rate: true}", "pool: app"), 5, "with passive: false"},
		{httpFile("", "pool: app\n  other: {mode: http, listen: 127.0.0.1:80, pool: app}"), 10, "covers"},
		{httpFile("", "pool: app\n  other: {mode: http, listen: 0.0.0.0:8081, pool: app}"), 3, "go round"},
		{httpFile("", "pool: app\n  other: {mode: http, listen: 0.0.0.0:81-82, pool: app}"), 10, "range"},
		{httpFile("", "routes: [{pool: app}, {respond: {}}]"), 9, "never reached"},
		{withKey("routes: [{respond: {}}]"), 10, "matches every request"},
		{withKey("http3: true"), 9, "needs a certificate"},
		{withKey("protocol: udp"), 9, "http3: true"},
		{withKey("proxy_protocol: true"), 9, "accept_proxy_protocol"},
		{withKey("max_mss: 1400"), 9, "no effect on an http service"},
		{withKey("trusted_proxies: 10.0.0.1/8"), 9, "write 10.0.0.0/8"},
		{withKey("max_body_size: 10MB"), 9, "not a size"},
		{withKey("max_body_size: 9999999999999999GiB"), 9, "out of range"},
		{withKey("access_log: true"), 9, "write stdout"},
		{withKey("tls: {}"), 9, "no certificates"},
		{withKey("tls: {certificates: {cert_file: config.go, key_file: config.go}}"), 9, "not a pair"},
		{withKey(acme + `directory: "https://ca.test", hosts: "*.a.test"}}`), 9, "wildcard"},
		{withKey(acme + "hosts: a.test}}"), 9, "no directory"},
		{withKey("request_headers: {set: {Content-Length: 1}}"), 9, "one connection"},
		{withKey(`response_headers: {add: {X: "a\r\nb"}}`), 9, "line break"},
		{withKey("error_pages: {302: config.go}"), 9, "no status of an error"},
		{withKey("error_pages: {5xx: config.go, 5XX: config.go}"), 9, "two error pages"},
		{withKey("error_pages: {404: missing.html}"), 9, "missing.html"},
		{withKey("intercept_errors: true"), 9, "without error_pages"},
		{withRoute("pool: app, intercept_errors: true"), 9, "without error_pages"},
		{withRoute("respond: {}, rewrite_location: true"), 9, "reaches no backend"},
		{withKey(`request_headers: {set_template: {X: "{client-ip}"}}`), 9, "did you mean {client_ip}?"},
		{withKey(`request_headers: {set_template: {X: {host}}}`), 9, "put it in quotes"},
		{withKey(`request_headers: {add_template: {X: $host}}`), 9, "has no variable"},
		{withKey(`request_headers: {set_template: {X: "{backend}"}}`), 9, "use it in response_headers"},
		{withKey(`request_headers: {set_template: {X: "{cookie.}"}}`), 9, "cookie.NAME"},
		{withRoute(`pool: app, match: {header_regex: {X: "("}}`), 9, "not a regular expression"},
		{withRoute(`pool: app, match: {cookies: {a: "b; c"}}`), 9, "could match no request"},
		{withRoute("pool: app, rate_limit: {header: X}"), 9, "has no rate"},
		{withRoute("pool: app, rate_limit: {rate: 1/s, heder: X}"), 9, `did you mean "header"?`},
		{withRoute("pool: app, rate_limit: {rate: 1/s, exempt: {}}"), 9, "nothing would be limited"},
		{withRoute("pool: app, rate_limit: [1/s, {rate: 1/s, max_sources: 16777216}]"), 9, "lower max_sources"},
		{withRoute("pool: app, rewrite_path: /a"), 9, "unless the route matches a regex"},
		{withRoute("pool: app, match: {regex: (a)}, rewrite_path: /$1x"), 9, "no group of the regex"},
		{withRoute("pool: app, match: {regex: (a)}, rewrite_path: /$2"), 9, "no group of the regex"},
		{withRoute("pool: app, match: {regex: (a)}, rewrite_path: $1"), 9, "start it with a slash"},
		{withRoute("pool: app, match: {regex: (a)}, rewrite_path: /../$1"), 9, "dot segments"},
		{withRoute("pool: ap"), 9, `did you mean "app"?`},
		{withRoute("split: {app: 0}"), 9, "every weight"},
		{withRoute("match: {path: /}"), 9, "does nothing"},
		{withRoute("pool: app, respond: {}"), 9, "both set"},
		{withRoute("pool: app, prefix: /a"), 9, "it belongs in a route's match"},
		{withRoute("pool: app, match: {prefix: /a/*}"), 9, "not a path"},
		{withRoute("pool: app, match: {host: a.test:80}"), 9, "without a port"},
		{withRoute("pool: app, rewrite_prefix: /"), 9, "matches a prefix"},
		{withRoute(`redirect: {to: "/{uri}"}`), 9, "unknown placeholder"},
		{withRoute("respond: {status: 204, body: a}"), 9, "with status 204"},
		{withHTTP("max_streams: 5"), 4, "unless the protocol is http2"},
		{withHTTP("hedge: p99"), 4, "write p95"},
		{withHTTP("retries: {when: 200}"), 4, "no cause"},
		{withHTTP("retries: {attempts: 1, budget: 5}"), 4, "no hedge"},
		{withHTTP("sticky: {cookie: a}"), 4, "no secret_file"},
		{withHTTP("success_rate: {deviations: NaN}"), 4, "0.1 to 10"},
	})
}
