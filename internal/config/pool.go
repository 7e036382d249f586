package config

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"
	"time"

	"example.com/fwd/internal/policy/balance"
)

const (
	maxPersistenceEntries = 1 << 24
	maxConsecutive        = 1000 // of results in a row: rise, fall and failures
)

// Pool is a set of backends and the rules for choosing among them.
type Pool struct {
	Name            string `diff:"-"`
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
	ResolveHold     time.Duration // how long an address stays after DNS last gave it
	Failback        bool
	Tunnels         *TunnelUse `diff:"-"` // nil: no tunnel leads to the pool
	HTTP            *HTTPPool  // nil: no http service uses the pool
	TCP             *TCPPool   // nil: no service of mode tcp does
	// Edits are the commands that Backends reflects, and those on single addresses of its names.
	Edits []Edit `diff:"-"`

	listed []Backend // as in the file
	rules  *backendRules
}

// Proxied reports whether a service of mode http or tcp uses the pool.
func (p *Pool) Proxied() bool { return p.HTTP != nil || p.TCP != nil }

// TunnelUse is set on a pool that tunnel or proxy services use. They choose among all
// its backends. WithIPv4 and WithIPv6 say whether other listeners use the pool too,
// which choose only among the backends of their own family.
type TunnelUse struct {
	WithIPv4, WithIPv6 bool
}

// Passive configures the ejection of backends at which clients' connections fail.
type Passive struct {
	Failures          int // in a row
	EjectionTime      time.Duration
	MaxEjectionTime   time.Duration
	MaxEjectedPercent int
}

var policyType = enumType(balance.PolicyMaglev, balance.PolicySourceHash, balance.PolicyRoundRobin, balance.PolicyLeastConn, balance.PolicyTwoChoices)

var poolKeys = keyList{
	{Name: "backends", Type: listOf(mappingOf(backendKeys).definedAs("backend")), Help: "At least one backend.",
		Required: "list at least one address"},
	{Name: "policy", Type: policyType, Help: "How a backend is chosen. The default is maglev, or round_robin in a pool for the modes http and tcp alone."},
	{Name: "table_size", Type: integerType(2, maxTableSize), Help: "Slots in the Maglev table: a prime. The default follows from the number of backends."},
	{Name: "drain_timeout", Type: durationType(0, MaxTimeout), Default: "5m", Help: "How long the flows of a drained or removed backend may go on."},
	{Name: "slow_start", Type: durationType(0, 24*time.Hour), Default: "0s", Help: "How long a backend that joins or recovers takes to reach its weight."},
	{Name: "panic_threshold", Type: percentType(0, 100), Default: 0, Help: "Ignore health when fewer than this percentage of backends are healthy."},
	{Name: "resolve_interval", Type: durationType(minTimeout, 24*time.Hour), Default: "30s", Help: "How often DNS names are looked up."},
	{Name: "resolve_hold", Type: durationType(0, 24*time.Hour), Default: "0s", Help: "How long an address stays after DNS last gave it."},
	{Name: "failback", Type: boolType, Default: true, Help: "false: a primary that returns waits for fwd enable."},
	{Name: "persistence", Type: boolOrMappingOf(persistenceKeys), Default: false, Help: "Keep a client's flows on one backend: false, true or its settings."},
	{Name: "passive", Type: boolOrMappingOf(passiveKeys), Default: true, Help: "Eject backends at which clients' connections fail: false, true or its settings."},
	{Name: "health", Type: mappingOf(healthKeys), Help: "An active check. {} is a TCP check with the defaults."},
	{Name: "http", Type: mappingOf(httpPoolKeys), Help: "How http services use the pool."},
	{Name: "tcp", Type: mappingOf(tcpPoolKeys), Help: "How services of mode tcp use the pool."},
}

var persistenceKeys = keyList{
	{Name: "ttl", Type: timeoutType, Default: "10m", Help: "How long a client's backend is remembered."},
	{Name: "ipv4_prefix", Type: integerType(1, 32), Default: 32, Help: "IPv4 clients that share so many leading bits count as one."},
	{Name: "ipv6_prefix", Type: integerType(1, 128), Default: 64, Help: "IPv6 clients that share so many leading bits count as one."},
	{Name: "max_entries", Type: integerType(1, maxPersistenceEntries), Default: 65536, Help: "Clients remembered."},
}

var passiveKeys = keyList{
	{Name: "failures", Type: integerType(1, maxConsecutive), Default: 5, Help: "Failures in a row that eject a backend."},
	{Name: "ejection_time", Type: timeoutType, Default: "10s", Help: "Length of the first ejection."},
	{Name: "max_ejection_time", Type: timeoutType, Default: "5m", Help: "Length that repeated ejections grow to."},
	{Name: "max_ejected_percent", Type: percentType(1, 100), Default: 50, Help: "Share of the pool that may be ejected at once."},
}

// draftPool is a pool with what the cross checks need to know of it.
type draftPool struct {
	Pool
	section            section
	healthSection      section
	backendsIncomplete bool // some backends could not be read
	backendCount       [families]int
	usage              poolUsage
	http               *HTTPPool // becomes Pool.HTTP if an http service uses the pool
	tcp                *TCPPool  // likewise
}

func (d *decoder) pool(f namedField) *draftPool {
	s := f.section()
	p := &draftPool{section: s, Pool: Pool{
		Name:            f.name,
		At:              d.at(f.line),
		Policy:          cmp.Or(balance.Policy(s.get("policy").choice()), balance.PolicyMaglev),
		Passive:         passive(s.get("passive")),
		Persistence:     persistence(s.get("persistence")),
		DrainTimeout:    s.get("drain_timeout").duration(),
		SlowStart:       s.get("slow_start").duration(),
		PanicThreshold:  s.get("panic_threshold").integer(),
		ResolveInterval: s.get("resolve_interval").duration(),
		ResolveHold:     s.get("resolve_hold").duration(),
		Failback:        s.get("failback").boolean(),
		rules:           new(backendRules),
	}}
	p.http, p.tcp = d.httpPool(s, p.Passive), d.tcpPool(s.get("tcp").section())
	if d.anyProxy && !d.packetPools[f.name] {
		p.rules.scope = allowLoopback
	}
	p.readBackends(s.require("backends").nonEmptyList("backend"))
	p.listed = p.Backends
	p.TableSize = tableSize(s.get("table_size"), len(p.Backends))
	if health := s.get("health"); health.isSet() {
		p.healthSection = health.section()
		p.Health = d.health(p.healthSection)
	}

	if !p.backendsIncomplete && !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Host != "" }) {
		s.forbid("in a pool without DNS names", "resolve_interval", "resolve_hold")
	}
	if !p.backendsIncomplete && !p.Failback && !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.SRV || b.Priority != p.Backends[0].Priority }) {
		s.forbid("in a pool without backups", "failback")
	}
	if i := slices.IndexFunc(p.Backends, func(b Backend) bool { return b.Unchecked }); i >= 0 && p.Health == nil {
		d.addf(p.Backends[i].At.Line, "checked has no effect in a pool without health; remove it")
	}
	if p.PanicThreshold > 0 && p.Health == nil && p.Passive == nil {
		s.forbid("without health or passive", "panic_threshold")
	}
	return p
}

func (p *draftPool) readBackends(items []field) {
	p.backendsIncomplete = len(items) == 0
	lines := make(map[endpoint]int, len(items))
	for _, item := range items {
		item.scope = p.rules.scope
		b, ok := backend(item)
		if !ok {
			p.backendsIncomplete = true
			continue
		}
		if first, repeated := lines[b.endpoint()]; repeated {
			item.addf(item.line, "backend %s is already in this pool, on line %d; remove one, and use weight for a larger share", quote(b.Name), first)
			continue
		}
		lines[b.endpoint()] = item.line
		p.Backends = append(p.Backends, b)
	}
	p.countBackends()
}

func (p *draftPool) countBackends() {
	for _, b := range p.Backends {
		for f := range families {
			if b.canServe(f) {
				p.backendCount[f]++
			}
		}
	}
}

func tableSize(f field, backends int) int {
	size := f.integer()
	switch {
	case size == 0:
	case size < backends:
		f.invalid(fmt.Sprintf("is less than the pool's %d backends", backends),
			fmt.Sprintf("use a prime well above that, such as %d", nextPrime(100*backends)))
	case nextPrime(size) != size:
		f.invalid("is not prime", fmt.Sprintf("use %d", nextPrime(size)))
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
	s, on := f.optionalSection()
	if !on {
		return nil
	}
	p := &Passive{
		Failures:          s.get("failures").integer(),
		MaxEjectedPercent: s.get("max_ejected_percent").integer(),
	}
	// If only one of the two is set, the other's default is adjusted to fit it.
	first, longest := s.get("ejection_time"), s.get("max_ejection_time")
	p.MaxEjectionTime = longest.durationOr(MaxTimeout)
	p.EjectionTime = first.durationOr(min(first.defaultDuration(), p.MaxEjectionTime))
	if !longest.isSet() {
		p.MaxEjectionTime = max(longest.defaultDuration(), p.EjectionTime)
	}
	if p.EjectionTime > p.MaxEjectionTime {
		longest.invalid("is shorter than ejection_time", "make it at least "+shortDuration(p.EjectionTime))
	}
	return p
}

func persistence(f field) *balance.Persistence {
	s, on := f.optionalSection()
	if !on {
		return nil
	}
	return &balance.Persistence{
		TTL:        s.get("ttl").duration(),
		IPv4Prefix: s.get("ipv4_prefix").integer(),
		IPv6Prefix: s.get("ipv6_prefix").integer(),
		MaxEntries: s.get("max_entries").integer(),
	}
}
