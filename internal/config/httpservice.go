package config

import (
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/policy/acl"
)

const maxHTTPCount = 10_000_000 // of connections or requests

// ModeHTTP terminates connections and chooses a backend for each request.
const ModeHTTP Mode = "http"

// ModeTCP terminates connections, chooses a backend for each, and passes their bytes on.
const ModeTCP Mode = "tcp"

// aService names a service of a proxy mode in an error.
func (m Mode) aService() string {
	if m == ModeHTTP {
		return "an http service"
	}
	return "a service of mode " + string(m)
}

// ProxyService is what a service of mode http or tcp has beyond the others. Mode tcp leaves
// what concerns requests at its defaults.
type ProxyService struct {
	TLS             *ServerTLS     // nil: cleartext
	HTTP3           *HTTP3         // nil: off
	ProxyFrom       []netip.Prefix `diff:"accept_proxy_protocol"`
	TrustedProxies  []netip.Prefix
	Routes          []Route // in the order of the file, and last the default one
	RequestHeaders  HeaderChanges
	ResponseHeaders HeaderChanges
	ErrorPages      ErrorPages `diff:",hide"`
	Timeouts        HTTPTimeouts
	Limits          HTTPLimits   `diff:",inline"`
	RequestLimit    RequestLimit `diff:"rate_limits"`
	AccessLog       string       // a path, StandardOutput, or empty for none
}

// StandardOutput is the value of AccessLog that logs to standard output.
const StandardOutput = "stdout"

// HTTPTimeouts bound each wait of a request.
type HTTPTimeouts struct {
	Header   time.Duration // for a handshake, and for a request's head
	Body     time.Duration // for a client to send or take the next piece of a body
	Response time.Duration // for a backend to begin its response
	Stream   time.Duration // of silence in both directions after that
}

// HTTPLimits bound what clients can make a service hold.
type HTTPLimits struct {
	HeaderSize  int   `diff:"max_header_size"`
	BodySize    int64 `diff:"max_body_size"` // 0: no limit
	Connections int   `diff:"max_connections"`
	Streams     int   `diff:"max_streams"` // at once on one connection
}

// RequestLimit is the part of rate_limits that only the HTTP tier can count.
type RequestLimit struct {
	PerSource  acl.Rate `diff:"requests_per_source"` // zero: no limit
	MaxSources int      `diff:"-"`
}

// proxyServiceKeys are valid in the modes http and tcp.
var proxyServiceKeys = keyList{
	{Name: "routes", Type: listOf(mappingOf(routeKeys).definedAs("route")), Help: "http, tcp: the first route that matches takes the request or connection."},
	{Name: "tls", Type: mappingOf(serverTLSKeys), Help: "http, tcp: terminate TLS."},
	{Name: "accept_proxy_protocol", Type: listOf(textType), Help: "http, tcp: networks whose connections must begin with a PROXY header."},
	{Name: "timeouts", Type: mappingOf(httpTimeoutKeys), Help: "http, tcp: how long a client or backend may take."},
	{Name: "max_connections", Type: integerType(1, maxHTTPCount), Default: 50_000, Help: "http, tcp: further connections are closed at once."},
	{Name: "access_log", Type: textType, Help: "http, tcp: stdout, or a file."},
}

// httpServiceKeys are valid only in a service of mode http.
var httpServiceKeys = slices.Concat(keyList{
	{Name: "http3", Type: boolOrMappingOf(http3Keys), Default: false, Help: "http: also serve QUIC. true, or the layout of connection IDs for packet nodes."},
	{Name: "trusted_proxies", Type: listOf(textType), Help: "http: networks whose forwarding fields are believed."},
	{Name: "request_headers", Type: headerChangesType, Help: "Changes to a request's fields."},
	{Name: "response_headers", Type: headerChangesType, Help: "Changes to a response's fields."},
	{Name: "max_header_size", Type: sizeType(1<<10, 1<<20), Default: "64KiB", Help: "http: of a request's head."},
	{Name: "max_body_size", Type: sizeType(0, 1<<50), Default: 0, Help: "http: of a request's body. 0 is no limit."},
	{Name: "max_streams", Type: integerType(1, 10_000), Default: 128, Help: "http: requests at once on one HTTP/2 or HTTP/3 connection."},
}, inheritedKeys)

var httpTimeoutKeys = keyList{
	{Name: "header", Type: durationType(minTimeout, time.Hour), Default: "10s", Help: "For the handshakes and a request's head."},
	{Name: "body", Type: timeoutType, Default: "1m", Help: "For a client to send or take the next piece of a body."},
	{Name: "response", Type: durationType(time.Millisecond, MaxTimeout), Default: "1m", Help: "For a backend to begin its response."},
	{Name: "stream", Type: timeoutType, Default: "15m", Help: "Of silence in both directions after that."},
}

// poolRef is a pool's name where a service or route refers to it.
type poolRef struct {
	name string
	line int
}

func (d *decoder) proxyService(f namedField, s section, mode Mode) *draftService {
	s.forbid("on "+mode.aService(), "gue_port", "max_mss", "syn_proxy", "quic", "tracking")
	idle, udpRemedy := 75*time.Second, "remove it, and add http3: true for HTTP over QUIC"
	if mode == ModeTCP {
		idle, udpRemedy = time.Hour, "remove it, or choose a packet mode such as fullnat"
		s = forbidHTTPKeys(s)
	} else if key := s.get("proxy_protocol"); key.isSet() {
		d.addf(key.line, "proxy_protocol sends a header, which an http service does not; to read one, list its senders under accept_proxy_protocol")
	} else {
		section{field: s.get("tls")}.forbid("in mode http, which offers its own protocols", "alpn")
	}
	if protocol := s.get("protocol"); Protocol(protocol.choice()) == UDP {
		protocol.invalid("does not suit "+mode.aService(), udpRemedy)
	}
	timeouts := s.get("timeouts").section()
	h := &ProxyService{
		TLS:             d.serverTLS(s.get("tls")),
		HTTP3:           d.http3(s.get("http3")),
		ProxyFrom:       s.get("accept_proxy_protocol").networks(),
		TrustedProxies:  s.get("trusted_proxies").networks(),
		RequestHeaders:  headerChanges(s.get("request_headers")),
		ResponseHeaders: headerChanges(s.get("response_headers")),
		AccessLog:       d.accessLog(s.get("access_log")),
		Timeouts: HTTPTimeouts{
			Header:   timeouts.get("header").duration(),
			Body:     timeouts.get("body").duration(),
			Response: timeouts.get("response").duration(),
			Stream:   timeouts.get("stream").duration(),
		},
		Limits: HTTPLimits{
			HeaderSize:  int(s.get("max_header_size").size()),
			BodySize:    s.get("max_body_size").size(),
			Connections: s.get("max_connections").integer(),
			Streams:     s.get("max_streams").integer(),
		},
	}
	if h.HTTP3 != nil && !s.get("tls").isSet() {
		d.addf(s.get("http3").line, "http3 needs a certificate; add tls to this service")
	}
	service := &draftService{Service: Service{
		Name: f.name, At: d.at(f.line), Protocol: TCP, Mode: mode, Proxy: h,
		IdleTimeout: s.get("idle_timeout").durationOr(idle), ProxyProtocol: mode == ModeTCP && s.get("proxy_protocol").boolean(),
	}}
	d.readRoutes(service, s)
	if mode == ModeTCP && h.TLS == nil && h.ProxyFrom == nil && !h.RoutesByName() {
		timeouts.forbid("without tls, accept_proxy_protocol or a route that matches a host", "header")
	}
	service.readListeners(s)
	return service
}

func (d *decoder) accessLog(f field) string {
	switch f.peek() {
	case StandardOutput:
		return StandardOutput
	case "true", "false", "on", "off", "yes", "no", "stderr", "-":
		f.invalid("is not a destination", "write stdout or the path of a file, or remove the key for no log")
	}
	return d.path(f)
}
