package config

import (
	"slices"
	"time"
)

// TCPPool is how the services of mode tcp use a pool.
type TCPPool struct {
	TLS            *ClientTLS // nil: the bytes pass as they are
	ConnectTimeout time.Duration
	Attempts       int // the first included
}

var tcpPoolKeys = keyList{
	{Name: "tls", Type: boolOrMappingOf(clientTLSKeys), Default: false, Help: "Connect with TLS: true, or its settings."},
	{Name: "connect_timeout", Type: durationType(time.Millisecond, time.Hour), Default: "5s", Help: "For each attempt to connect, with its TLS handshake."},
	{Name: "attempts", Type: integerType(1, 10), Default: 3, Help: "How often fwd tries to connect for one client."},
}

// tcpPool reads a pool's tcp. Without that key it gives the defaults.
func (d *decoder) tcpPool(s section) *TCPPool {
	p := &TCPPool{ConnectTimeout: s.get("connect_timeout").duration(), Attempts: s.get("attempts").integer()}
	if tls, on := s.get("tls").optionalSection(); on {
		p.TLS = d.clientTLSSettings(tls)
	}
	return p
}

// RoutesByName reports whether a route matches a host, which in mode tcp is TLS's server name.
func (p *ProxyService) RoutesByName() bool {
	return slices.ContainsFunc(p.Routes, func(r Route) bool { return r.Match.Hosts != nil })
}

const inModeTCP = "in mode tcp, which reads no requests"

// forbidHTTPKeys reports the keys of a service that mode tcp has no use for, and returns the service without them.
func forbidHTTPKeys(s section) section {
	section{field: s.get("timeouts")}.forbid("in mode tcp, where idle_timeout bounds a silence", "body", "response", "stream")
	return s.without(inModeTCP, httpServiceKeys.names()...)
}

// tcpRoute reads a route of mode tcp.
func (d *decoder) tcpRoute(service *draftService, s section, r Route) Route {
	s = s.without(inModeTCP, routeKeys.namesBut("match", "name", "pool", "split")...)
	r.Match = d.match(s.get("match").section().without(inModeTCP, matchKeys.namesBut("host", "source")...))
	r.Name, _ = s.get("name").scalar("a name for the access log")
	if action := s.exactlyOne("pool", "split"); action.isSet() {
		r.Pools = service.routePools(action)
	}
	return r
}

func alpn(f field) []string {
	return distinct(f.nonEmptyList("protocol"), 16, func(item field) (string, bool) {
		name, ok := item.scalar("the name of a protocol, such as postgresql")
		if len(name) > 255 {
			item.invalid("is longer than 255 bytes", "write the name that the clients offer, such as postgresql")
		}
		return name, ok
	})
}
