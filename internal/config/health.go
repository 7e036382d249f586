package config

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

const (
	minCheckTime = 10 * time.Millisecond
	maxCheckTime = time.Hour
	// maxPayload fits one packet on any IPv6 link.
	maxPayload = 1200
	// MaxCheckedPorts limits health.port, and the listeners that a path check covers.
	MaxCheckedPorts = 16
)

// HealthType is a kind of active check.
type HealthType string

// The values of health.type.
const (
	HealthTCP   HealthType = "tcp"
	HealthHTTP  HealthType = "http"
	HealthHTTPS HealthType = "https"
	HealthGRPC  HealthType = "grpc"
	HealthUDP   HealthType = "udp"
	HealthDNS   HealthType = "dns"
	HealthPath  HealthType = "path"
)

// Health is a pool's active health check.
type Health struct {
	Type HealthType
	// Ports override the backend's port. ServicePort serves when neither is set.
	Ports       []uint16 `diff:"port"`
	ServicePort uint16   `diff:"-"`
	// ServicePortInRange is set if ServicePort only begins a range, so that it need not be open.
	ServicePortInRange bool `diff:"-"`
	// RangesOpen is set on a copy, for a backend that has proved to keep the first port of a range open.
	RangesOpen bool `diff:"-"`
	// Unchecked are the ports that get traffic but no check, as the file would write them.
	Unchecked []string `diff:"-"`
	Interval  time.Duration
	Jitter    time.Duration
	Timeout   time.Duration
	Rise      int
	Fall      int
	// InitialState is that of a backend without a history, until its first check.
	InitialState string

	// all but path
	ProxyProtocol bool

	// http and https
	Path         string
	Host         string
	ExpectStatus []StatusRange `diff:",hide"`
	ExpectBody   *regexp.Regexp

	// https, and grpc over TLS
	TLS        bool
	SNI        string
	CA         []byte `diff:"ca_file"` // PEM; empty: the system's roots
	SkipVerify bool
	Cert       []byte `diff:"cert_file"` // PEM; empty: that of PoolTLS, if any
	Key        []byte `diff:"key_file"`  // PEM
	// PoolTLS is how requests reach the pool. It is nil if they use no TLS.
	PoolTLS *ClientTLS `diff:"-"`

	// grpc
	Service string

	// tcp, udp, and path for a UDP service
	Send   []byte
	Expect []byte // a reply must contain it; empty: any reply
	// SilencePasses is set if only an ICMP error fails a UDP check.
	SilencePasses bool `diff:"expect_reply,hide"`

	// dns
	Query     string
	QueryType string // upper case, such as "A"
}

// StartsDown reports whether a backend gets nothing before its first pass. h may be nil.
func (h *Health) StartsDown() bool { return h != nil && h.InitialState == "down" }

// StatusRange is an inclusive range of HTTP status codes.
type StatusRange struct {
	First, Last int
}

var healthKeys = slices.Concat(keyList{
	{Name: "type", Type: enumType(HealthTCP, HealthHTTP, HealthHTTPS, HealthGRPC, HealthUDP, HealthDNS, HealthPath), Default: HealthTCP, Help: "What to ask the backend."},
	{Name: "port", Type: listOf(integerType(1, 65535)), Help: "The port to check, if not the backend's. Of a list, each must pass."},
	{Name: "interval", Type: durationType(minCheckTime, maxCheckTime), Default: "2s", Help: "Time between checks."},
	{Name: "jitter", Type: durationType(0, maxCheckTime), Help: "Random variation of that time. The default is a tenth of it."},
	{Name: "timeout", Type: durationType(minCheckTime, maxCheckTime), Default: "1s", Help: "Time allowed for one check. The default gives way to a shorter interval."},
	{Name: "rise", Type: integerType(1, maxConsecutive), Default: 2, Help: "Passes in a row that bring a backend up."},
	{Name: "fall", Type: integerType(1, maxConsecutive), Default: 3, Help: "Failures in a row that take it down."},
	{Name: "initial_state", Type: enumType("up", "down"), Default: "up", Help: "down: a backend without a history gets nothing before its first pass."},
	{Name: "proxy_protocol", Type: boolType, Default: false, Help: "All types but path: begin with a PROXY protocol v2 header."},
}, httpKeys, tlsKeys, grpcKeys, payloadKeys, dnsKeys)

// The keys of health that only some types of check use.
var (
	httpKeys = keyList{
		{Name: "path", Type: textType.matching("^/"), Default: "/", Help: "http, https: the path and query to request."},
		{Name: "host", Type: textType, Help: "http, https: the Host header."},
		{Name: "expect_status", Type: listOf(textOrDigitsType.matching("^([1-5][xX]{2}|[1-5][0-9]{2}( *- *[1-5][0-9]{2})?)$")), Default: "200-399", Help: "http, https: codes, ranges, or classes such as 2xx."},
		{Name: "expect_body", Type: scalarType, Help: "http, https: an RE2 pattern to find in the body."},
	}
	tlsKeys = keyList{
		{Name: "sni", Type: textType, Help: "The server name to send and verify. The default is the backend's."},
		{Name: "ca_file", Type: textType, Help: "PEM certificates to trust, in place of the system's roots."},
		{Name: "skip_verify", Type: boolType, Default: false, Help: "Accept any certificate."},
		{Name: "cert_file", Type: textType, Help: "A client certificate chain, as PEM. The default is the one in the pool's http.tls."},
		{Name: "key_file", Type: textType, Help: "Its key, as PEM."},
	}
	grpcKeys = keyList{
		{Name: "service", Type: textType, Help: "grpc: the name to ask the health service about."},
		{Name: "tls", Type: boolType, Default: false, Help: "grpc: connect with TLS."},
	}
	payloadKeys = keyList{
		{Name: "send", Type: scalarType, Help: "tcp, udp, path: the request, as text."},
		{Name: "expect", Type: scalarType, Help: "tcp, udp, path: text that the reply must contain."},
		{Name: "send_hex", Type: textOrDigitsType, Help: "tcp, udp, path: the request, in hexadecimal."},
		{Name: "expect_hex", Type: textOrDigitsType, Help: "tcp, udp, path: bytes that the reply must contain, in hexadecimal."},
		{Name: "expect_reply", Type: boolType, Default: true, Help: "udp, path: with false, silence passes and an ICMP error fails."},
	}
	dnsKeys = keyList{
		{Name: "query", Type: textType, Help: "dns: the name to look up."},
		{Name: "query_type", Type: enumType("A", "AAAA", "CAA", "CNAME", "MX", "NS", "PTR", "SOA", "SRV", "TXT"), Default: "A", Help: "dns: the type of record."},
	}
)

func (d *decoder) health(s section) *Health {
	h := &Health{
		Type:     HealthType(s.get("type").choice()),
		Ports:    distinct(s.get("port").nonEmptyList("port"), MaxCheckedPorts, checkedPort),
		Interval: s.get("interval").duration(),
		Rise:     s.get("rise").integer(),
		Fall:     s.get("fall").integer(),
	}
	h.InitialState = s.get("initial_state").choice()
	h.Jitter = s.get("jitter").upTo(int64(h.Interval)).durationOr(h.Interval / 10)
	timeout := s.get("timeout")
	h.Timeout = timeout.durationOr(min(timeout.defaultDuration(), h.Interval))
	if h.Type == "" {
		return h
	}

	context := "on a check of type " + string(h.Type)
	if h.Type == HealthPath {
		s.forbid("on a path check, which probes the service's own port", "port")
		s.forbid("on a path check, which follows the service's own setting", "proxy_protocol")
	} else {
		h.ProxyProtocol = s.get("proxy_protocol").boolean()
	}
	if h.Type == HealthHTTP || h.Type == HealthHTTPS {
		h.Path = requestPath(s.get("path"))
		h.Host = hostHeader(s.get("host"))
		h.ExpectStatus = statusRanges(s.get("expect_status"))
		h.ExpectBody = d.pattern(s.get("expect_body"))
	} else {
		s.forbid(context, httpKeys.names()...)
	}
	if h.Type == HealthTCP || h.Type == HealthUDP || h.Type == HealthPath {
		h.readPayloads(s)
	} else {
		s.forbid(context, payloadKeys.names()...)
	}
	if h.Type == HealthDNS {
		h.Query = queryName(s.requireHere("query", "add a name that the server can answer for"))
		h.QueryType = s.get("query_type").choice()
	} else {
		s.forbid(context, dnsKeys.names()...)
	}
	h.TLS = h.Type == HealthHTTPS
	if h.Type == HealthGRPC {
		if service := s.get("service"); !service.is(kindScalar) || service.node.text != "" {
			h.Service, _ = service.scalar("the name of a gRPC service")
		}
		h.TLS = s.get("tls").boolean()
		context += " without tls: true"
	} else {
		s.forbid(context, grpcKeys.names()...)
	}
	if h.TLS {
		t := d.clientTLSSettings(s)
		h.SNI, h.CA, h.SkipVerify, h.Cert, h.Key = t.SNI, t.CA, t.SkipVerify, t.Cert, t.Key
	} else {
		s.forbid(context, tlsKeys.names()...)
	}
	return h
}

func checkedPort(f field) (uint16, bool) {
	port := uint16(f.integer())
	return port, port != 0
}

func (h *Health) readPayloads(s section) {
	h.Send, h.Expect = payload(s, "send"), payload(s, "expect")
	if h.Type == HealthTCP {
		s.forbid("on a check of type tcp, which awaits a reply only with send or expect", "expect_reply")
		return
	}
	h.SilencePasses = !s.get("expect_reply").boolean()
	if h.SilencePasses {
		s.forbid("with expect_reply: false", "expect", "expect_hex")
	}
	if h.Type == HealthUDP && !s.get("send_hex").isSet() {
		s.requireHere("send", "add send or send_hex, with "+h.wantedRequest())
	}
}

func (h *Health) wantedRequest() string {
	if h.SilencePasses {
		return "a datagram that does the server no harm"
	}
	return "a request that the server answers"
}

// OverUDP reports whether a check from a socket sends datagrams.
func (h *Health) OverUDP() bool { return h.Type == HealthUDP || h.Type == HealthDNS }

func requestPath(f field) string {
	path, ok := f.orDefault().scalar("a path such as /healthz")
	if !ok {
		return ""
	}
	if !strings.HasPrefix(path, "/") {
		f.invalid("does not start with a slash", "write a path such as /healthz")
	} else if _, err := url.ParseRequestURI(path); err != nil || strings.ContainsAny(path, " #") {
		f.invalid("is not a valid request path", "write a space as %20, # as %23 and % as %25")
	}
	return path
}

func hostHeader(f field) string {
	const form = "a host name such as www.example.com"
	host, ok := f.scalar(form)
	if ok && !httpguts.ValidHostHeader(host) {
		f.invalid("is not a valid Host header", "write "+form)
	}
	return host
}

func serverName(f field) string {
	const form = "a host name such as www.example.com, without a port"
	name, ok := f.scalar(form)
	if _, err := netip.ParseAddr(name); ok && err != nil && !isHostName(name) {
		f.invalid("is not a server name", "write "+form)
	}
	return name
}

func queryName(f field) string {
	const form = "a name such as example.com"
	name, ok := f.scalar(form)
	if ok && name != "." && !isHostName(name) {
		f.invalid("is not a DNS name", "write "+form)
	}
	return name
}

var statusForm = regexp.MustCompile(`^(?:([1-5])[xX]{2}|([1-5]\d\d)(?: *- *([1-5]\d\d))?)$`)

func statusRanges(f field) []StatusRange {
	const form = "a code from 100 to 599, a range such as 200-299, a class such as 2xx, or a list of them"
	var ranges []StatusRange
	for _, item := range f.orDefault().nonEmptyList("status") {
		text, ok := item.scalar(form)
		if !ok {
			continue
		}
		match := statusForm.FindStringSubmatch(text)
		if match == nil {
			item.invalid("is not an HTTP status", "write "+form)
			continue
		}
		first, last := match[2], match[3]
		if class := match[1]; class != "" {
			first, last = class+"00", class+"99"
		} else if last == "" {
			last = first
		}
		var r StatusRange
		r.First, _ = strconv.Atoi(first) // the pattern admits only digits
		r.Last, _ = strconv.Atoi(last)
		if r.First > r.Last {
			item.invalid("runs backwards", "write the lower code first")
		}
		ranges = append(ranges, r)
	}
	return ranges
}

func (d *decoder) pattern(f field) *regexp.Regexp {
	text, ok := f.verbatim()
	if !ok || d.patterns[text] != nil {
		return d.patterns[text]
	}
	pattern, err := regexp.Compile(text)
	if err != nil {
		cause := "is not a regular expression"
		if syntaxErr, ok := errors.AsType[*syntax.Error](err); ok {
			cause += ": " + syntaxErr.Code.String()
		}
		f.invalid(cause, "use RE2 syntax, with a backslash before a literal ( [ * + or ?")
	}
	d.patterns[text] = pattern
	return pattern
}

// payload reads KEY as text, or KEY_hex as bytes.
func payload(s section, key string) []byte {
	f, encoded := s.get(key), s.get(key+"_hex")
	var data []byte
	if text, ok := f.verbatim(); ok {
		data = []byte(text)
	}
	if f.isSet() && encoded.isSet() {
		s.atMostOne(f.key, encoded.key)
	} else if text, ok := encoded.verbatim(); ok {
		f = encoded
		var err error
		data, err = hexBytes(text)
		if err != nil || len(data) == 0 {
			f.invalid("is not hexadecimal", `write two digits for each byte, as in "00 ff 1a"`)
		}
	}
	if len(data) > maxPayload {
		f.invalid(fmt.Sprintf("has %d bytes", len(data)), fmt.Sprintf("shorten it to %d, so that it fits one packet", maxPayload))
	}
	return data
}
