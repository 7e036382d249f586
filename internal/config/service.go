package config

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/wire/quiclb"
)

// The MSS that every host accepts (RFC 9293, section 3.7.1), and the largest that fits a packet.
const minMSS, maxMSS = 536, 65495

// Protocol is a transport protocol.
type Protocol string

// The values of a service's protocol.
const (
	TCP Protocol = "tcp"
	UDP Protocol = "udp"
)

// Mode is how a service's packets reach a backend.
type Mode string

// The values of a service's mode.
const (
	ModeNAT     Mode = "nat"
	ModeFullNAT Mode = "fullnat"
	ModeDSR     Mode = "dsr"
	ModeIPIP    Mode = "ipip"
	ModeGRE     Mode = "gre"
	ModeGUE     Mode = "gue"
)

// IsNAT reports whether the mode rewrites addresses, so that replies come back through
// the balancer.
func (m Mode) IsNAT() bool { return m == ModeNAT || m == ModeFullNAT }

// IsTunnel reports whether the mode encapsulates packets, which can then reach a
// backend of either family.
func (m Mode) IsTunnel() bool { return m == ModeIPIP || m == ModeGRE || m == ModeGUE }

// IsProxy reports whether the mode ends clients' connections on the kernel's sockets, and opens its own to the backends.
func (m Mode) IsProxy() bool { return m == ModeHTTP || m == ModeTCP }

// SYNProxy says when fwd completes a client's TCP handshake before it contacts a backend.
type SYNProxy string

// The values of syn_proxy.
const (
	SYNProxyAuto SYNProxy = "auto"
	SYNProxyOn   SYNProxy = "on"
	SYNProxyOff  SYNProxy = "off"
)

// Tracking says which of a service's connections get a flow.
type Tracking string

// The values of tracking.
const (
	TrackAlways   Tracking = "always"
	TrackOnChange Tracking = "on_change"
)

// Service joins listen addresses to a pool.
type Service struct {
	Name        string `diff:"-"`
	At          Position
	Listen      []Listen
	Protocol    Protocol
	Mode        Mode
	Pool        string
	IdleTimeout time.Duration // dataplane.timeouts.established or .udp unless set
	Communities []Community   `diff:",hide"`

	GUEPort       uint16 // 0 unless the mode is gue
	MaxMSS        uint16 // 0: no clamping
	ProxyProtocol bool
	SYNProxy      SYNProxy        // empty unless the service is TCP in a NAT mode
	Tracking      Tracking        // empty unless the mode is dsr or a tunnel
	QUIC          *quiclb.Decoder // nil: no routing by connection ID

	Proxy *ProxyService `diff:",inline"` // nil unless the mode is http or tcp
}

// Listen is one address of a service, with an inclusive range of ports.
type Listen struct {
	Addr      netip.Addr
	FirstPort uint16
	LastPort  uint16
}

var serviceType = mappingOf(slices.Concat(serviceKeys, proxyServiceKeys, httpServiceKeys)).definedAs("service")

var serviceKeys = slices.Concat(keyList{
	{Name: "listen", Type: listOf(textType.matching(":[0-9]+( *- *[0-9]+)?$")), Help: "ADDRESS:PORT or ADDRESS:FIRST-LAST.",
		Required: "add " + listenForm},
	{Name: "protocol", Type: enumType(TCP, UDP), Default: TCP, Help: "The transport protocol."},
	{Name: "mode", Type: enumType(slices.Concat(packetModes, []Mode{ModeHTTP, ModeTCP})...), Help: "How traffic reaches the backends.",
		Required: "add mode: nat, fullnat, dsr, ipip, gre, gue, http or tcp"},
	{Name: "pool", Type: textOrDigitsType, Help: "The name of a pool. In the modes http and tcp, it takes what no route does."},
	{Name: "idle_timeout", Type: timeoutType, Help: "How long a flow may be silent. The default is from dataplane.timeouts, or 75s in mode http and 1h in mode tcp."},
	{Name: "gue_port", Type: integerType(1, 65535), Default: 6080, Help: "gue: the backends' UDP port for the tunnel."},
	{Name: "max_mss", Type: integerType(minMSS, maxMSS), Help: "tcp: lowers the MSS of the SYNs that pass to at most this."},
	{Name: "proxy_protocol", Type: boolType, Default: false, Help: "fullnat and mode tcp: send a PROXY protocol v2 header."},
	{Name: "syn_proxy", Type: enumType(SYNProxyAuto, SYNProxyOn, SYNProxyOff), Default: SYNProxyAuto, Help: "tcp in nat and fullnat: answer SYNs with cookies under pressure, always or never."},
	{Name: "tracking", Type: enumType(TrackAlways, TrackOnChange), Default: TrackAlways, Help: "dsr and tunnels: keep a flow for every connection, or only for those that a change of the pool touches."},
	{Name: "quic", Type: listOf(mappingOf(quicKeys).definedAs("quic")), Help: "udp: route by QUIC connection ID."},
	{Name: "communities", Type: listOf(textType), Help: "BGP communities for the routes to the listen addresses, added to bgp.communities."},
	{Name: "rate_limits", Type: mappingOf(rateLimitKeys), Help: "Each is a rate such as 100/s, or a mapping of rate and burst."},
}, ruleKeys)

// draftService is a service with the lines that the cross checks point at.
type draftService struct {
	Service
	listenLines []int // parallel to Listen
	poolLine    int
	tracking    field
	quic        []draftQUIC
	poolRefs    []poolRef // the pools that a proxy service's routes name
}

var packetModes = []Mode{ModeNAT, ModeFullNAT, ModeDSR, ModeIPIP, ModeGRE, ModeGUE}

// modeOf returns a service's mode before the service is decoded. It reports no errors.
func modeOf(service field) Mode { return Mode(service.get("mode").peek()) }

func (d *decoder) service(f namedField, timeouts Timeouts) *draftService {
	s := f.section()
	if mode := modeOf(f.field); mode.IsProxy() {
		return d.proxyService(f, s, mode)
	}
	pool := s.requireHere("pool", "name one of the pools")
	service := &draftService{poolLine: pool.line, tracking: s.get("tracking"), Service: Service{
		Name:     f.name,
		At:       d.at(f.line),
		Protocol: Protocol(s.get("protocol").choice()),
		Mode:     Mode(s.require("mode").choice()),
	}}
	service.Pool, _ = pool.scalar("the name of a pool")

	idle := timeouts.Established
	if service.Protocol == UDP {
		idle = timeouts.UDP
	}
	service.IdleTimeout = s.get("idle_timeout").durationOr(idle)
	service.readModeKeys(s)
	service.quic = d.quic(s, service.Protocol)
	service.readListeners(s)
	return service
}

func (service *draftService) readListeners(s section) {
	for _, item := range s.require("listen").nonEmptyList("address") {
		if service.Mode.IsProxy() || service.Mode == "" { // a wrong mode may be a misspelt http
			item.scope = allowWildcard
		}
		listen, ok := item.listen()
		if service.Mode.IsProxy() && listen.FirstPort != listen.LastPort {
			item.invalid("is a range of ports", "list each port of "+service.Mode.aService())
		} else if ok {
			service.Listen = append(service.Listen, listen)
			service.listenLines = append(service.listenLines, item.line)
		}
	}
}

// readModeKeys reads the keys that only some modes or protocols have.
func (service *Service) readModeKeys(s section) {
	if service.Mode != "" {
		s.forbid("unless the mode is http or tcp", proxyServiceKeys.names()...)
		s.forbid("unless the mode is http", httpServiceKeys.names()...)
	}
	if service.Mode == ModeGUE {
		service.GUEPort = uint16(s.get("gue_port").integer())
	} else if service.Mode != "" {
		s.forbid("unless the mode is gue", "gue_port")
	}
	if service.Protocol == UDP {
		s.forbid("on a udp service", "max_mss")
	} else {
		service.MaxMSS = uint16(s.get("max_mss").integer())
	}
	if service.Protocol == UDP || service.Mode != "" && !service.Mode.IsNAT() {
		s.forbid("unless the service is tcp and its mode nat or fullnat", "syn_proxy")
	} else {
		service.SYNProxy = SYNProxy(s.get("syn_proxy").choice())
	}
	if tracking := Tracking(s.get("tracking").choice()); !service.Mode.IsNAT() {
		service.Tracking = tracking
	} else if tracking == TrackOnChange {
		s.get("tracking").invalid("cannot work in a NAT mode, which needs a flow to translate each connection", "use dsr, ipip, gre or gue, or remove it")
	}
	service.ProxyProtocol = s.get("proxy_protocol").boolean()
	if service.ProxyProtocol && service.Mode != ModeFullNAT && service.Mode != "" {
		s.forbid("unless the mode is fullnat, since the backends see the client's address already", "proxy_protocol")
	}
}

const listenForm = "an address and port such as 192.0.2.10:80"

var endsInRange = regexp.MustCompile(`^(.*:\d+) *- *(\d*)$`)

// listen reads ADDRESS:PORT or ADDRESS:FIRST-LAST.
func (f field) listen() (Listen, bool) {
	text, ok := f.addressText(listenForm)
	if !ok {
		return Listen{}, false
	}
	var ranged []string
	if strings.Contains(text, "-") {
		ranged = endsInRange.FindStringSubmatch(text)
	}
	if ranged != nil {
		text = ranged[1]
	}
	e, ok := f.parseEndpoint(text, listenForm, false)
	switch {
	case !ok:
	case e.port == 0 && e.addr.Is4():
		f.invalid("has no port", "write "+listenForm)
	case e.port == 0:
		f.invalid("has no port", `write brackets and quotes, as in "[2001:db8::1]:80"`)
	case ranged == nil:
		return Listen{Addr: e.addr, FirstPort: e.port, LastPort: e.port}, true
	case parsePort(ranged[2]) >= e.port:
		return Listen{Addr: e.addr, FirstPort: e.port, LastPort: parsePort(ranged[2])}, true
	default:
		f.invalid("has no valid range of ports", "write the lower port first and neither above 65535, as in 8000-8100")
	}
	return Listen{}, false
}
