package config

import (
	"net"
	"net/netip"
	"strconv"
	"strings"

	"example.com/fwd/internal/wire/quiclb"
)

// Backend is one entry of a pool: an address, or a DNS name for several.
type Backend struct {
	Name string `diff:"-"` // as written, without surrounding spaces
	At   Position
	Addr netip.Addr `diff:"-"` // invalid when Host is set
	Host string     `diff:"-"`
	// SRV says that Host has SRV records, which give each backend's name, port and weight.
	SRV                  bool
	Port                 uint16 `diff:"-"` // 0: the port that the client asked for
	Weight               int
	Priority             int             // the lowest serves first
	Unchecked            bool            `diff:"checked,hide"`
	MaxConnections       int             // 0: no limit
	MaxRequestsPerSecond int             // 0: no limit
	ServerID             quiclb.ServerID // empty unless a service routes by connection ID
}

const backendForm = "an IP address or DNS name, with or without a port"

var backendKeys = keyList{
	{Name: "address", Type: textType, Help: "An IP address or a DNS name. Without a port, it takes the service's."},
	{Name: "srv", Type: textType, Help: "In place of address: a DNS name whose SRV records list backends."},
	{Name: "weight", Type: integerType(0, MaxWeight), Default: 1, Help: "Its relative share. 0 drains it."},
	{Name: "priority", Type: integerType(0, maxPriority), Default: 0, Help: "It serves only while no backend with a lower number can."},
	{Name: "backup", Type: boolType, Default: false, Help: "true makes the priority at least 1."},
	{Name: "checked", Type: boolType, Default: true, Help: "false: the pool's active check leaves it alone, as for a server that only apologises."},
	{Name: "max_connections", Type: integerType(0, MaxFlows), Default: 0, Help: "The most flows that it is given at once. 0 is no limit."},
	{Name: "max_requests_per_second", Type: integerType(0, 1_000_000), Default: 0, Help: "http: further requests go to other backends. 0 is no limit."},
	{Name: "server_id", Type: textOrDigitsType, Help: "Its name in QUIC connection IDs: 1 to 15 bytes in hexadecimal."},
}

func backend(f field) (Backend, bool) {
	f.key = "backend"
	address, s := f, section{field: f.unset()}
	if f.is(kindMapping) {
		// "10.0.0.1: 80" is a mapping to YAML.
		if entries := f.node.entries; len(entries) == 1 && strings.ContainsAny(entries[0].key, ".0123456789") {
			f.addf(f.line, "a colon and a space follow backend %s, which makes it a key; write ADDRESS:PORT with no space, or {address: ADDRESS, weight: 2}", quote(entries[0].key))
			return Backend{}, false
		}
		s = f.section()
		address = s.atMostOne("address", "srv")
		if !address.isSet() {
			address = s.requireHere("address", "add "+backendForm)
		}
	}
	b := Backend{
		At:             f.at(f.line),
		SRV:            address.key == "srv",
		Weight:         s.get("weight").integer(),
		Priority:       s.get("priority").integer(),
		Unchecked:      !s.get("checked").boolean(),
		MaxConnections: s.get("max_connections").integer(),
	}
	b.MaxRequestsPerSecond = s.get("max_requests_per_second").integer()
	if s.get("backup").boolean() {
		b.Priority = max(b.Priority, 1)
	}
	address.scope = f.scope
	e, ok := address.endpoint(backendForm, true)
	if ok {
		b.Name, b.Addr, b.Host, b.Port = strings.TrimSpace(address.node.text), e.addr, e.host, e.port
	}
	if ok && b.SRV {
		s.forbid("with srv, whose records give the weights", "weight")
		if b.Host == "" || b.Port != 0 {
			address.invalid("is not the name of SRV records", "write one such as _http._tcp.web.example.com, without a port")
		}
	}
	id, readable := serverID(s.get("server_id"))
	b.ServerID = id
	return b, ok && readable
}

func (b Backend) endpoint() endpoint {
	return endpoint{addr: b.Addr, host: strings.TrimSuffix(b.Host, "."), port: b.Port}
}

// canServe is true of a DNS name for both families, since it may resolve to either.
func (b Backend) canServe(f family) bool { return b.Host != "" || familyOf(b.Addr) == f }

// Key is the same for every spelling of a backend. That of an address is part of Maglev's
// input, so it must never change.
func (b Backend) Key() string {
	host := strings.ToLower(strings.TrimSuffix(b.Host, "."))
	if b.Addr.IsValid() {
		host = b.Addr.String()
	}
	switch {
	case b.Port == 0:
		return host
	case b.Addr.Is6():
		host = "[" + host + "]"
	}
	return host + ":" + strconv.Itoa(int(b.Port))
}

// BackendKey returns the Key of a backend that a command names.
func BackendKey(typed string) string {
	b := Backend{Host: strings.TrimSpace(typed)}
	if host, port, err := net.SplitHostPort(b.Host); err == nil && parsePort(port) != 0 {
		b.Host, b.Port = host, parsePort(port)
	}
	if addr, err := netip.ParseAddr(strings.Trim(b.Host, "[]")); err == nil {
		b.Addr = addr.Unmap()
	}
	return b.Key()
}
