package config

import "slices"

// The keys that each mapping accepts.
var (
	topKeys       = slices.Concat([]string{"dataplane", "pools", "services", "admin", "state_dir", "version", "geoip_file", "bgp", "fleet", "etcd"}, ruleKeys)
	adminKeys     = []string{"socket", "listen"}
	dataplaneKeys = []string{
		"interfaces", "cpus", "xdp_mode", "busy_poll", "offload", "max_flows", "snat",
		"manage_addresses", "neighbor_refresh", "timeouts",
	}
	timeoutKeys       = []string{"half_open", "established", "closing", "udp"}
	serviceKeys       = slices.Concat(sharedServiceKeys, httpServiceKeys)
	sharedServiceKeys = slices.Concat([]string{"listen", "protocol", "mode", "pool", "idle_timeout", "gue_port", "max_mss", "proxy_protocol", "syn_proxy", "quic", "rate_limits"}, ruleKeys)
	poolKeys          = []string{
		"backends", "policy", "table_size", "drain_timeout", "slow_start", "panic_threshold",
		"resolve_interval", "persistence", "passive", "health", "http",
	}
	backendKeys     = []string{"address", "weight", "backup", "max_connections", "server_id"}
	quicKeys        = []string{"config_id", "nonce_length", "key", "key_file"}
	persistenceKeys = []string{"ttl", "ipv4_prefix", "ipv6_prefix", "max_entries"}
	passiveKeys     = []string{"failures", "ejection_time", "max_ejection_time", "max_ejected_percent"}
	healthKeys      = slices.Concat(
		[]string{"type", "port", "interval", "jitter", "timeout", "rise", "fall", "proxy_protocol"},
		httpKeys, tlsKeys, grpcKeys, payloadKeys, dnsKeys)
)

// The keys of health that only some types of check use.
var (
	httpKeys    = []string{"path", "host", "expect_status", "expect_body"}
	tlsKeys     = []string{"sni", "ca_file", "skip_verify"}
	grpcKeys    = []string{"service", "tls"}
	payloadKeys = []string{"send", "expect", "send_hex", "expect_hex"}
	dnsKeys     = []string{"query", "query_type"}
)

type keyedSection struct {
	name string
	keys []string
}

var sections = []keyedSection{
	{"the top level", topKeys},
	{"admin", adminKeys},
	{"dataplane", dataplaneKeys},
	{"dataplane.timeouts", timeoutKeys},
	{"a service", sharedServiceKeys},
	{"a service's quic", quicKeys},
	{"a service's rate_limits", rateLimitKeys},
	{"a rate limit", bucketKeys},
	{"a pool", poolKeys},
	{"a backend", backendKeys},
	{"a pool's persistence", persistenceKeys},
	{"a pool's passive", passiveKeys},
	{"a pool's health", healthKeys},
	{"fleet", fleetKeys},
	{"bgp", bgpKeys},
	{"a BGP peer", bgpPeerKeys},
}

// homeOf names the mapping that accepts key, or returns "".
func homeOf(key string) string {
	for _, s := range slices.Concat(sections, httpSections, etcdSections) {
		if slices.Contains(s.keys, key) {
			return s.name
		}
	}
	return ""
}
