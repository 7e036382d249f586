package site

import (
	"example.com/fwd/internal/lab/backend"
)

// Pool is the name of the standard configuration's only pool.
const Pool = "web"

// Keys is one section of a configuration file. It is untyped so that a test
// can write any key, and wrong ones.
type Keys map[string]any

// Config is a configuration file without the socket's path and state_dir, which Fwd adds.
type Config struct {
	Dataplane Keys            `yaml:"dataplane,omitempty"`
	Pools     map[string]Keys `yaml:"pools,omitempty"`
	Services  map[string]Keys `yaml:"services,omitempty"`
	// Extra holds any other top-level keys.
	Extra Keys `yaml:"-"`
}

// Config returns the standard configuration: one pool of all the backends, and
// the services http, tcp-echo and udp-echo on both VIPs, in the given families.
func (s *Site) Config(families ...Family) Config {
	config := Config{
		Dataplane: Keys{"interfaces": s.Interfaces(), "max_flows": 100_000},
		Pools:     map[string]Keys{Pool: {"backends": Addresses(s.Backends, s.OuterFamilies(families...)...)}},
		Services: map[string]Keys{
			"http":     s.Service("tcp", backend.HTTPPort, families...),
			"tcp-echo": s.Service("tcp", backend.EchoPort, families...),
			"udp-echo": s.Service("udp", backend.EchoPort, families...),
		},
	}
	if s.Mode == FullNAT {
		config.Dataplane["snat"] = s.SNAT.Strings(families...)
	}
	if !s.Offload {
		config.Dataplane["offload"] = false
	}
	return config
}

// Service returns a service of the standard pool on both VIPs.
func (s *Site) Service(protocol string, port uint16, families ...Family) Keys {
	var listen []string
	for _, family := range families {
		listen = append(listen, s.VIP.Port(family, port).String(), s.OnLinkVIP.Port(family, port).String())
	}
	return Keys{"listen": listen, "protocol": protocol, "mode": string(s.Mode), "pool": Pool}
}

// Interfaces lists the balancer's interfaces.
func (s *Site) Interfaces() []string {
	if s.TwoArmed {
		return []string{FirstLink, SecondLink}
	}
	return []string{FirstLink}
}

// Addresses lists backends as a pool names them.
func Addresses(backends []*Backend, families ...Family) (names []string) {
	for _, b := range backends {
		names = append(names, b.Addrs.Strings(families...)...)
	}
	return names
}

// Strings lists the addresses of the given families.
func (a Addrs) Strings(families ...Family) (texts []string) {
	for _, family := range families {
		texts = append(texts, a[family].String())
	}
	return texts
}
