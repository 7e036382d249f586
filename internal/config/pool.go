package config

import (
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/quiclb"
)

const (
	maxPersistenceEntries = 1 << 24
	maxRun                = 1000 // of results in a row: rise, fall and failures
)

// Pool is a set of backends and the rules for choosing among them.
type Pool struct {
	Name            string
	At              Position
	Policy          balance.Policy
	TableSize       int // Maglev slots; 0 derives it from the number of backends
	Backends        []Backend
	Health          *Health              // nil: no active checks
	Passive         *Passive             // nil: switched off
	Persistence     *balance.Persistence // nil: none
	DrainTimeout    time.Duration
	SlowStart       time.Duration // 0: none
	PanicThreshold  int           // percent; 0: never fail open
	ResolveInterval time.Duration
	Tunnels         *TunnelUse // nil: no tunnel leads to the pool
	HTTP            *HTTPPool  // nil: no http service uses the pool
}

// TunnelUse says which listeners share a pool with tunnels. Tunnels choose
// among all its backends, and these among those of their own family.
type TunnelUse struct {
	WithIPv4, WithIPv6 bool
}

// Backend is one entry of a pool: an address, or a DNS name for several.
type Backend struct {
	Name           string // as written, without surrounding spaces
	At             Position
	Addr           netip.Addr // invalid when Host is set
	Host           string
	Port           uint16 // 0: the port that the client asked for
	Weight         int
	Backup         bool
	MaxConnections int             // 0: no limit
	ServerID       quiclb.ServerID // empty unless a service routes by connection ID
}

// Passive configures ejection on the evidence of clients' own connections.
type Passive struct {
	Failures          int // in a row
	EjectionTime      time.Duration
	MaxEjectionTime   time.Duration
	MaxEjectedPercent int
}

// draftPool is a pool with what the cross checks need to know of it.
type draftPool struct {
	Pool
	keys           section
	healthKeys     section
	backendsFaulty bool // some could not be read
	serves         [families]int
	use            poolUse
	http           *HTTPPool // for if an http service uses it
}

func (d *decoder) pool(f namedField) *draftPool {
	s := f.section(poolKeys)
	p := &draftPool{keys: s, Pool: Pool{
		Name: f.name,
		At:   d.at(f.line),
		Policy: choose(s.get("policy"), balance.PolicyMaglev,
			balance.PolicyMaglev, balance.PolicySourceHash, balance.PolicyRoundRobin, balance.PolicyLeastConn, balance.PolicyTwoChoices),
		Passive:         passive(s.get("passive")),
		Persistence:     persistence(s.get("persistence")),
		DrainTimeout:    s.get("drain_timeout").duration(5*time.Minute, 0, MaxTimeout),
		SlowStart:       s.get("slow_start").duration(0, 0, 24*time.Hour),
		PanicThreshold:  s.get("panic_threshold").percent(0, 0),
		ResolveInterval: s.get("resolve_interval").duration(30*time.Second, minTimeout, 24*time.Hour),
	}}
	p.http = d.httpPool(s, p.Passive)
	backends := s.require("backends", "list at least one address").filledList("backend")
	if d.anyHTTP && !d.packetPools[f.name] {
		for i := range backends {
			backends[i].reach = withLoopback
		}
	}
	p.readBackends(backends)
	p.TableSize = tableSize(s.get("table_size"), len(p.Backends))
	if health := s.get("health"); health.given() {
		p.healthKeys = health.section(healthKeys)
		p.Health = d.health(p.healthKeys)
	}

	if !p.backendsFaulty && !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Host != "" }) {
		s.forbid("in a pool without DNS names", "resolve_interval")
	}
	if p.PanicThreshold > 0 && p.Health == nil && p.Passive == nil {
		s.forbid("without health or passive", "panic_threshold")
	}
	return p
}

func (p *draftPool) readBackends(items []field) {
	p.backendsFaulty = len(items) == 0
	lines := make(map[endpoint]int, len(items))
	for _, item := range items {
		b, ok := backend(item)
		if !ok {
			p.backendsFaulty = true
			continue
		}
		if first, repeated := lines[b.endpoint()]; repeated {
			item.addf(item.line, "backend %s is already in this pool, on line %d; remove one, and use weight for a larger share", quote(b.Name), first)
			continue
		}
		lines[b.endpoint()] = item.line
		p.Backends = append(p.Backends, b)
		for f := range families {
			if b.canServe(f) {
				p.serves[f]++
			}
		}
	}
}

func backend(f field) (Backend, bool) {
	const form = "an IP address or DNS name, with or without a port"
	f.key = "backend"
	address, s := f, section{field: field{report: f.report}}
	if f.is(kindMapping) {
		// "10.0.0.1: 80" is a mapping to YAML.
		if entries := f.node.entries; len(entries) == 1 && strings.ContainsAny(entries[0].key, ".0123456789") {
			f.addf(f.line, "a colon and a space follow backend %s, which makes it a key; write ADDRESS:PORT with no space, or {address: ADDRESS, weight: 2}", quote(entries[0].key))
			return Backend{}, false
		}
		s = f.section(backendKeys)
		address = s.require("address", "add "+form)
	}
	b := Backend{
		At:             f.at(f.line),
		Weight:         s.get("weight").integer(1, 0, MaxWeight),
		Backup:         s.get("backup").boolean(false),
		MaxConnections: s.get("max_connections").integer(0, 0, MaxFlows),
	}
	address.reach = f.reach
	e, ok := address.endpoint(form, true)
	if ok {
		b.Name, b.Addr, b.Host, b.Port = strings.TrimSpace(address.node.text), e.addr, e.host, e.port
	}
	id, readable := serverID(s.get("server_id"))
	b.ServerID = id
	return b, ok && readable
}

func (b Backend) endpoint() endpoint {
	return endpoint{addr: b.Addr, host: strings.TrimSuffix(b.Host, "."), port: b.Port}
}

// canServe allows that a DNS name may resolve to either family.
func (b Backend) canServe(f family) bool { return b.Host != "" || familyOf(b.Addr) == f }

func tableSize(f field, backends int) int {
	size := f.integer(0, 2, maxTableSize)
	switch {
	case size == 0:
	case size < backends:
		f.refuse(fmt.Sprintf("is less than the pool's %d backends", backends),
			fmt.Sprintf("use a prime well above that, such as %d", nextPrime(100*backends)))
	case nextPrime(size) != size:
		f.refuse("is not prime", fmt.Sprintf("use %d", nextPrime(size)))
	}
	return size
}

// nextPrime returns the least prime that is n or more.
func nextPrime(n int) int {
	for !big.NewInt(int64(n)).ProbablyPrime(0) { // exact below 2^64
		n++
	}
	return n
}

func passive(f field) *Passive {
	s, on := f.optionalSection(passiveKeys, true)
	if !on {
		return nil
	}
	p := &Passive{
		Failures:          s.get("failures").integer(5, 1, maxRun),
		MaxEjectedPercent: s.get("max_ejected_percent").percent(50, 1),
	}
	// A default gives way to the other key; two given values must agree.
	first, longest := s.get("ejection_time"), s.get("max_ejection_time")
	p.MaxEjectionTime = longest.duration(MaxTimeout, minTimeout, MaxTimeout)
	p.EjectionTime = first.duration(min(10*time.Second, p.MaxEjectionTime), minTimeout, MaxTimeout)
	if !longest.given() {
		p.MaxEjectionTime = max(5*time.Minute, p.EjectionTime)
	}
	if p.EjectionTime > p.MaxEjectionTime {
		longest.refuse("is shorter than ejection_time", "make it at least "+shortDuration(p.EjectionTime))
	}
	return p
}

func persistence(f field) *balance.Persistence {
	s, on := f.optionalSection(persistenceKeys, false)
	if !on {
		return nil
	}
	return &balance.Persistence{
		TTL:        s.get("ttl").duration(10*time.Minute, minTimeout, MaxTimeout),
		IPv4Prefix: s.get("ipv4_prefix").integer(32, 1, 32),
		IPv6Prefix: s.get("ipv6_prefix").integer(64, 1, 128),
		MaxEntries: s.get("max_entries").integer(65536, 1, maxPersistenceEntries),
	}
}
