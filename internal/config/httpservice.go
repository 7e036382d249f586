package config

import (
	"net/netip"
	"strings"
	"time"

	"example.com/fwd/internal/policy/acl"
)

const maxHTTPCount = 10_000_000 // of connections or requests

// ModeHTTP terminates connections and chooses a backend for each request.
const ModeHTTP Mode = "http"

// HTTPService is what a service of mode http has beyond the others.
type HTTPService struct {
	TLS             *ServerTLS // nil: cleartext
	HTTP3           *HTTP3     // nil: off
	ProxyFrom       []netip.Prefix
	TrustedProxies  []netip.Prefix
	Routes          []Route // in the order of the file, and last the default one
	RequestHeaders  HeaderChanges
	ResponseHeaders HeaderChanges
	Timeouts        HTTPTimeouts
	Limits          HTTPLimits
	RequestLimit    RequestLimit
	AccessLog       string // a path, StandardOutput, or empty for none
}

// StandardOutput is the access log that is no file.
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
	HeaderSize  int
	BodySize    int64 // 0: no limit
	Connections int
	Streams     int // at once on one connection
}

// RequestLimit is the part of rate_limits that only the HTTP tier can count.
type RequestLimit struct {
	PerSource  acl.Rate // zero: no limit
	MaxSources int
}

// poolName is a mention of a pool.
type poolName struct {
	name string
	line int
}

func (d *decoder) httpService(f namedField, s section) *draftService {
	s.forbid("on an http service", "gue_port", "max_mss", "syn_proxy", "quic")
	if key := s.get("proxy_protocol"); key.given() {
		d.addf(key.line, "proxy_protocol sends a header, which an http service does not; to read one, list its senders under accept_proxy_protocol")
	}
	if protocol := s.get("protocol"); choose(protocol, TCP, TCP, UDP) == UDP {
		protocol.refuse("does not suit an http service", "remove it, and add http3: true for HTTP over QUIC")
	}
	timeouts := s.get("timeouts").section(httpTimeoutKeys)
	h := &HTTPService{
		TLS:             d.serverTLS(s.get("tls")),
		HTTP3:           d.http3(s.get("http3")),
		ProxyFrom:       s.get("accept_proxy_protocol").networks(),
		TrustedProxies:  s.get("trusted_proxies").networks(),
		RequestHeaders:  headerChanges(s.get("request_headers")),
		ResponseHeaders: headerChanges(s.get("response_headers")),
		AccessLog:       d.accessLog(s.get("access_log")),
		Timeouts: HTTPTimeouts{
			Header:   timeouts.get("header").duration(10*time.Second, minTimeout, time.Hour),
			Body:     timeouts.get("body").duration(time.Minute, minTimeout, MaxTimeout),
			Response: timeouts.get("response").duration(time.Minute, time.Millisecond, MaxTimeout),
			Stream:   timeouts.get("stream").duration(15*time.Minute, minTimeout, MaxTimeout),
		},
		Limits: HTTPLimits{
			HeaderSize:  int(s.get("max_header_size").size(64<<10, 1<<10, 1<<20)),
			BodySize:    s.get("max_body_size").size(0, 0, 1<<50),
			Connections: s.get("max_connections").integer(50_000, 1, maxHTTPCount),
			Streams:     s.get("max_streams").integer(128, 1, 10_000),
		},
	}
	if h.HTTP3 != nil && !s.get("tls").given() {
		d.addf(s.get("http3").line, "http3 needs a certificate; add tls to this service")
	}
	service := &draftService{Service: Service{
		Name: f.name, At: d.at(f.line), Protocol: TCP, Mode: ModeHTTP, HTTP: h,
		IdleTimeout: s.get("idle_timeout").duration(75*time.Second, minTimeout, MaxTimeout),
	}}
	d.readRoutes(service, s)
	for _, item := range s.require("listen", "add "+listenForm).filledList("address") {
		item.reach = anyLocal
		if listen, ok := item.listen(); ok && listen.FirstPort != listen.LastPort {
			item.refuse("is a range of ports", "list each port of an http service")
		} else if ok {
			service.Listen, service.listenLines = append(service.Listen, listen), append(service.listenLines, item.line)
		}
	}
	return service
}

func (d *decoder) accessLog(f field) string {
	if f.is(kindScalar) {
		switch strings.ToLower(strings.TrimSpace(f.node.text)) {
		case StandardOutput:
			return StandardOutput
		case "true", "false", "on", "off", "yes", "no", "stderr", "-":
			f.refuse("is not a destination", "write stdout or the path of a file, or remove the key for no log")
		}
	}
	return d.path(f, "")
}
