package config

// The keys that only a service of mode http has, and the mappings under them.
var (
	httpServiceKeys = []string{
		"routes", "tls", "http3", "accept_proxy_protocol", "trusted_proxies", "request_headers", "response_headers",
		"timeouts", "max_header_size", "max_body_size", "max_connections", "max_streams", "access_log",
	}
	httpTimeoutKeys = []string{"header", "body", "response", "stream"}
	serverTLSKeys   = []string{"certificates", "acme", "min_version", "client_ca_file", "client_auth"}
	keyPairKeys     = []string{"cert_file", "key_file"}
	acmeKeys        = []string{"hosts", "directory", "agree_to_terms", "email", "ca_file", "storage_dir"}
	http3Keys       = []string{"server_id", "config_id", "nonce_length", "key", "key_file"}
	routeKeys       = []string{
		"match", "pool", "split", "redirect", "respond", "name", "rewrite_prefix", "rewrite_host",
		"request_headers", "response_headers", "response_timeout",
	}
	matchKeys        = []string{"host", "path", "prefix", "regex", "method", "headers", "query", "source"}
	redirectKeys     = []string{"to", "status"}
	respondKeys      = []string{"status", "body"}
	headerChangeKeys = []string{"set", "add", "remove"}
)

// The keys of a pool's http, and the mappings under them.
var (
	httpPoolKeys = []string{
		"protocol", "tls", "connect_timeout", "idle_timeout", "max_age", "max_connections", "max_streams",
		"breakers", "retries", "hedge", "sticky", "success_rate",
	}
	clientTLSKeys   = []string{"ca_file", "sni", "skip_verify", "cert_file", "key_file"}
	breakerKeys     = []string{"active", "pending", "retries"}
	retryKeys       = []string{"attempts", "when", "backoff", "budget", "floor", "buffer"}
	stickyKeys      = []string{"cookie", "secret_file", "ttl", "header"}
	successRateKeys = []string{"interval", "min_requests", "min_backends", "deviations"}
)

var httpSections = []keyedSection{
	{"an http service", httpServiceKeys},
	{"an http service's timeouts", httpTimeoutKeys},
	{"an http service's tls", serverTLSKeys},
	{"an entry of certificates", keyPairKeys},
	{"tls.acme", acmeKeys},
	{"http3", http3Keys},
	{"a route", routeKeys},
	{"a route's match", matchKeys},
	{"a route's redirect", redirectKeys},
	{"a route's respond", respondKeys},
	{"request_headers or response_headers", headerChangeKeys},
	{"a pool's http", httpPoolKeys},
	{"a pool's http.tls", clientTLSKeys},
	{"a pool's http.breakers", breakerKeys},
	{"a pool's http.retries", retryKeys},
	{"a pool's http.sticky", stickyKeys},
	{"a pool's http.success_rate", successRateKeys},
}
