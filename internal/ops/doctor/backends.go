package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/pool/lookup"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	maxParallelBackends = 64
	maxListeners        = config.MaxCheckedPorts // tried per pool
)

// listener is one listen address of a packet-tier service that uses the pool.
type listener struct {
	mode          config.Mode
	vip           netip.AddrPort // with the first port of a range
	inRange       bool
	tcp           bool
	guePort       uint16
	proxyProtocol bool
}

// backendChecker checks one backend address. Each has its own findings, so that several can
// run at once.
type backendChecker struct {
	*checker
	findings
	pool      *config.Pool
	backend   config.Backend
	addr      netip.Addr
	link      *fib.Link // link and mac are nil unless the backend is on-link
	mac       net.HardwareAddr
	listeners []listener
	// proxyPorts are those of the http services that use the pool.
	proxyPorts []uint16
	// reachablePort is a port that the backend's own address accepts or refuses connections on.
	reachablePort uint16
	answeredPorts map[uint16]bool // all of those
	openPorts     map[uint16]bool // those that accept
}

func (b *backendChecker) addFinding(level Level, check, message, remedy string) {
	name := b.backend.Name
	if b.backend.Host != "" && b.addr.IsValid() {
		name += " (" + b.addr.String() + ")"
	}
	b.add(level, check, fmt.Sprintf("pool %s: %s %s", b.pool.Name, name, message), remedy)
}

// addFault adds a fault, or only a warning if the backend has weight 0 and so gets no traffic.
func (b *backendChecker) addFault(check, message, remedy string) {
	level := Fault
	if b.backend.Weight == 0 {
		level = Warning
	}
	b.addFinding(level, check, message, remedy)
}

// mustAnswer reports whether a healthy backend accepts connections to the listener's port.
// Of a range it may have no port open, unless it has one of its own.
func (b *backendChecker) mustAnswer(l listener) bool {
	return l.tcp && (!l.inRange || b.backend.Port != 0)
}

func (c *checker) listenersByPool() map[string][]listener {
	listeners := map[string][]listener{}
	for _, s := range c.cfg.PacketTier().Services {
		for _, listen := range s.Listen {
			if len(listeners[s.Pool]) == maxListeners {
				c.add(Note, "backend", fmt.Sprintf("pool %s: only its first %d listen addresses were tried", s.Pool, maxListeners), "examine a file with only the others")
				break
			}
			listeners[s.Pool] = append(listeners[s.Pool], listener{s.Mode, netip.AddrPortFrom(listen.Addr, listen.FirstPort), listen.FirstPort != listen.LastPort, s.Protocol == config.TCP, s.GUEPort, s.ProxyProtocol})
		}
	}
	return listeners
}

// proxyPortsByPool returns the listen ports of the proxy services that use each pool. A backend
// without a port of its own is reached on these.
func (c *checker) proxyPortsByPool() map[string][]uint16 {
	ports := map[string][]uint16{}
	for _, s := range c.cfg.Services {
		for i := 0; s.Proxy != nil && i < len(s.Proxy.Routes); i++ {
			for _, share := range s.Proxy.Routes[i].Pools {
				for _, listen := range s.Listen {
					if known := ports[share.Pool]; len(known) < maxListeners && !slices.Contains(known, listen.FirstPort) {
						ports[share.Pool] = append(known, listen.FirstPort)
					}
				}
			}
		}
	}
	for _, p := range c.cfg.Pools {
		if p.HTTP != nil && p.HTTP.Mirror != nil {
			ports[p.HTTP.Mirror.Pool] = ports[p.Name]
		}
	}
	return ports
}

func (c *checker) checkBackends(ctx context.Context, listeners map[string][]listener) {
	proxyPorts := c.proxyPortsByPool()
	var (
		results []*findings
		group   errgroup.Group
	)
	group.SetLimit(maxParallelBackends)
	for i := range c.cfg.Pools {
		pool := &c.cfg.Pools[i]
		if h := pool.Health; h != nil && len(h.Unchecked) > 0 {
			c.add(Note, "health", fmt.Sprintf("pool %s has unchecked ports: %s", pool.Name, strings.Join(h.Unchecked, ", ")), "see `fwd check`")
		}
		for _, backend := range pool.Backends {
			result := new(findings)
			results = append(results, result)
			group.Go(func() error {
				*result = backendChecker{checker: c, pool: pool, backend: backend, listeners: listeners[pool.Name], proxyPorts: proxyPorts[pool.Name]}.checkAddresses(ctx)
				return nil
			})
		}
	}
	_ = group.Wait() // none fails
	for _, result := range results {
		c.findings = append(c.findings, *result...)
	}
}

var resolver = lookup.New()

func (b backendChecker) checkAddresses(ctx context.Context) (all findings) {
	found := lookup.Answer{Records: []lookup.Record{{Addr: b.backend.Addr}}}
	if b.backend.Host != "" {
		found = resolver.Resolve(ctx, lookup.Query{Name: b.backend.Host, SRV: b.backend.SRV})
	}
	if len(found.Records) == 0 {
		b.addFault("backend", "has no address: "+found.Problem, "correct the name, or the name servers in /etc/resolv.conf")
		return b.findings
	}
	for _, record := range found.Records {
		one := b
		one.addr = record.Addr
		if b.backend.Weight > 0 {
			b.weighted.Store(poolFamily{b.pool.Name, one.addr.Is4()}, true)
		}
		if b.backend.SRV {
			one.backend.Host, one.backend.Port = record.Host, record.Port
		}
		one.listeners = slices.DeleteFunc(slices.Clone(b.listeners), func(l listener) bool { return !l.mode.IsTunnel() && l.vip.Addr().Is4() != one.addr.Is4() })
		if len(one.listeners)+len(one.proxyPorts) == 0 {
			one.addFinding(Note, "backend", "was not tried, since no listen address leads to it", "give it a service of its family, or remove it")
		} else if ctx.Err() == nil {
			one.checkAddress(ctx)
		}
		all = append(all, one.findings...)
	}
	return all
}

func (b *backendChecker) checkAddress(ctx context.Context) {
	routed := b.checkRoute()
	if !routed {
		return
	}
	canProbe := b.prober != nil && len(b.listeners) > 0 && !b.routes.IsLocal(b.addr) && !b.has(Fault)
	if canProbe {
		reachable := b.checkNeighbour(ctx)
		if !reachable {
			return
		}
	}
	triedPorts := b.checkPorts(ctx)
	triedHealth := b.checkHealth(ctx)
	if canProbe {
		b.checkForwarding(ctx)
		b.checkFrameSize(ctx)
		b.checkRouteMTU()
	}
	switch {
	case b.has(Fault) || b.has(Warning):
	case triedPorts || triedHealth || canProbe:
		b.addFinding(OK, "backend", "answers", "")
	default:
		b.addFinding(Note, "backend", "was not tried", "run fwd doctor as root, once the faults above are mended")
	}
}

// checkPorts connects to the backend's own address. A failure is a fault only where the server
// must listen there: one that serves a VIP, a range or UDP may refuse or stay silent.
func (b *backendChecker) checkPorts(ctx context.Context) (tried bool) {
	required := map[uint16]bool{}
	b.answeredPorts, b.openPorts = map[uint16]bool{}, map[uint16]bool{}
	for _, l := range b.listeners {
		port := b.portOf(l)
		required[port] = required[port] || b.mustAnswer(l) && l.mode.IsNAT()
	}
	for _, port := range b.proxyPorts {
		required[cmp.Or(b.backend.Port, port)] = true
	}
	ports := slices.Sorted(maps.Keys(required))
	prober := health.NewProber(&config.Health{Type: config.HealthTCP})
	defer prober.Wait()
	connect := func(port uint16) health.Result {
		return health.Run(ctx, b.Timeout, prober.For(netip.AddrPortFrom(b.addr, port), ""))
	}
	for i, result := range concurrent.Map(ports, connect) {
		accepted, refused := result.Outcome == health.Passed, result.Outcome == health.Answered
		b.answeredPorts[ports[i]], b.openPorts[ports[i]] = accepted || refused, accepted
		// Later probes prefer a required port, which a firewall is likelier to let through.
		if b.answeredPorts[ports[i]] && !required[b.reachablePort] {
			b.reachablePort, tried = ports[i], true
		}
		switch {
		case accepted || !required[ports[i]]:
		case refused:
			b.addFault("backend", fmt.Sprintf("refuses connections on port %d", ports[i]), "start its server, or correct the port")
		default:
			b.addFault("backend", fmt.Sprintf("does not answer on port %d", ports[i]), "check that it is up, its firewall, and its route to this host")
		}
	}
	return tried
}

// checkHealth runs the pool's health check once. It skips a path check, which checkForwarding
// covers.
func (b *backendChecker) checkHealth(ctx context.Context) (tried bool) {
	check := b.pool.Health
	if check == nil || check.Type == config.HealthPath {
		return false
	}
	prober := health.NewProber(check)
	defer prober.Wait()
	switch result := health.Run(ctx, check.Timeout, prober.For(netip.AddrPortFrom(b.addr, b.backend.Port), b.backend.Host)); result.Outcome {
	case health.Passed:
	case health.Inconclusive:
		b.addFinding(Warning, "health", "could not be checked: "+result.Reason, "run fwd doctor again")
	default:
		b.addFault("health", fmt.Sprintf("fails its %s check: %s", check.Type, result.Reason), "mend its server, or the pool's health settings")
	}
	return true
}
