package config

import (
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/policy/balance"
)

// tcpFile has the pool's further keys on line 4, and the service's on line 9.
func tcpFile(pool, service string) string {
	return strings.Replace(httpFile(pool, service+"\n    pool: app"), "mode: http", "mode: tcp", 1)
}

func TestModeTCPNeedsNoDataplane(t *testing.T) {
	cfg := mustParse(t, tcpFile("health: {}", "proxy_protocol: true"))
	service, pool := cfg.Services[0], cfg.Pools[0]
	assertEqual(t, service.IdleTimeout, time.Hour)
	assertEqual(t, service.ProxyProtocol, true)
	assertEqual(t, pool.Policy, balance.PolicyRoundRobin)
	assertEqual(t, *pool.TCP, TCPPool{ConnectTimeout: 5 * time.Second, Attempts: 3})
	assertEqual(t, pool.HTTP, nil)
	assertEqual(t, len(cfg.PacketTier().Services), 0)
}

func TestModeTCPRefusesKeysThatDoNothing(t *testing.T) {
	cases := []errorCase{
		{tcpFile("http: {hedge: p95}", ""), 4, "no http service uses"},
		{tcpFile("health: {type: path}", ""), 4, "no packet service uses"},
		{httpFile("tcp: {attempts: 2}", "pool: app"), 4, "no service of mode tcp uses"},
		{withPool("tcp: {attempts: 2}"), 6, "no service of mode tcp uses"},
		{strings.Replace(tcpFile("", ""), "127.0.0.1:8081", "{address: 127.0.0.1:8081, max_requests_per_second: 5}", 1), 3, "sees no requests"},
		{strings.Replace(tcpFile("", ""), "8081", "80", 1), 3, "go round for ever"},
		{strings.Replace(tcpFile("", ""), "0.0.0.0:80", "0.0.0.0:80-81", 1), 8, "range of ports"},
		{tcpFile("", "protocol: udp"), 9, "does not suit a service of mode tcp"},
	}
	for _, key := range []string{
		"http3: true", "trusted_proxies: 10.0.0.0/8", "request_headers: {remove: A}", "max_body_size: 1KiB", "max_streams: 5", "forward_path: raw",
		"error_pages: {5xx: none.html}", "timeouts: {body: 1s}", "timeouts: {header: 1s}", "max_mss: 1400", "syn_proxy: auto",
		"rate_limits: {requests_per_source: 1/s}", "rate_limits: {packets: 1/s}",
		"routes: {match: {host: a.example, prefix: /a}, pool: app}", "routes: {match: {host: a.example}, pool: app, rewrite_host: b}",
	} {
		cases = append(cases, errorCase{tcpFile("", key), 9, "has no effect"})
	}
	assertErrors(t, cases)
}
