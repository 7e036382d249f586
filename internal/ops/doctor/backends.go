package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/pool/health"
)

const (
	visitsAtOnce = 64
	maxWays      = 16 // of one pool, as for a path check
)

// way is one listener's way to a pool.
type way struct {
	mode    config.Mode
	vip     netip.AddrPort // with the first port of a range
	tcp     bool
	guePort uint16
}

// visit is the examination of one backend address.
type visit struct {
	*exam
	findings
	pool    *config.Pool
	backend config.Backend
	addr    netip.Addr
	link    *fib.Link // with mac, nil unless it is a neighbour
	mac     net.HardwareAddr
	ways    []way
	// httpPorts are those of the http services that use the pool.
	httpPorts []uint16
	// answering is a port that the backend's own address accepts or refuses connections on.
	answering uint16
}

func (v *visit) say(level Level, check, message, remedy string) {
	name := v.backend.Name
	if v.backend.Host != "" && v.addr.IsValid() {
		name += " (" + v.addr.String() + ")"
	}
	v.add(level, check, fmt.Sprintf("pool %s: %s %s", v.pool.Name, name, message), remedy)
}

// fault is only a warning for a backend that is meant to get no traffic.
func (v *visit) fault(check, message, remedy string) {
	if v.backend.Weight == 0 {
		v.say(Warning, check, message, remedy)
	} else {
		v.say(Fault, check, message, remedy)
	}
}

func (e *exam) waysByPool() map[string][]way {
	ways := map[string][]way{}
	for _, s := range e.cfg.Packets().Services {
		for _, listen := range s.Listen {
			if len(ways[s.Pool]) == maxWays {
				e.add(Note, "backend", fmt.Sprintf("pool %s: only its first %d listen addresses were tried", s.Pool, maxWays), "examine a file with only the others")
				break
			}
			ways[s.Pool] = append(ways[s.Pool], way{s.Mode, netip.AddrPortFrom(listen.Addr, listen.FirstPort), s.Protocol == config.TCP, s.GUEPort})
		}
	}
	return ways
}

// httpPortsByPool gives the ports that backends without one get from http services.
func (e *exam) httpPortsByPool() map[string][]uint16 {
	ports := map[string][]uint16{}
	for _, s := range e.cfg.Services {
		for i := 0; s.HTTP != nil && i < len(s.HTTP.Routes); i++ {
			for _, share := range s.HTTP.Routes[i].Pools {
				for _, listen := range s.Listen {
					if known := ports[share.Pool]; len(known) < maxWays && !slices.Contains(known, listen.FirstPort) {
						ports[share.Pool] = append(known, listen.FirstPort)
					}
				}
			}
		}
	}
	return ports
}

func (e *exam) checkBackends(ctx context.Context) {
	ways, httpPorts := e.waysByPool(), e.httpPortsByPool()
	var (
		results []*findings
		group   errgroup.Group
	)
	group.SetLimit(visitsAtOnce)
	for i := range e.cfg.Pools {
		pool := &e.cfg.Pools[i]
		for _, backend := range pool.Backends {
			result := new(findings)
			results = append(results, result)
			group.Go(func() error {
				*result = visit{exam: e, pool: pool, backend: backend, ways: ways[pool.Name], httpPorts: httpPorts[pool.Name]}.eachAddress(ctx)
				return nil
			})
		}
	}
	_ = group.Wait() // none fails
	for _, result := range results {
		e.findings = append(e.findings, *result...)
	}
}

func (v visit) eachAddress(ctx context.Context) (all findings) {
	addrs := []netip.Addr{v.backend.Addr}
	if v.backend.Host != "" {
		var err error
		if addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", v.backend.Host); err != nil {
			v.fault("backend", fmt.Sprintf("has no address: %v", err), "correct the name, or the name servers in /etc/resolv.conf")
			return v.findings
		}
	}
	for _, addr := range addrs {
		one := v
		one.addr = addr.Unmap()
		one.ways = slices.DeleteFunc(slices.Clone(v.ways), func(w way) bool { return !w.mode.Tunnels() && w.vip.Addr().Is4() != one.addr.Is4() })
		if len(one.ways)+len(one.httpPorts) == 0 {
			one.say(Note, "backend", "was not tried, since no listen address leads to it", "give it a service of its family, or remove it")
		} else if ctx.Err() == nil {
			one.examine(ctx)
		}
		all = append(all, one.findings...)
	}
	return all
}

func (v *visit) examine(ctx context.Context) {
	if !v.checkRoute() {
		return
	}
	onWire := v.wire != nil && len(v.ways) > 0 && !v.isLocal(v.addr)
	if onWire && !v.checkNeighbour(ctx) {
		return
	}
	tried := v.checkPorts(ctx)
	if tried = v.checkHealth(ctx) || tried; onWire {
		v.checkWays(ctx)
		v.checkFrameSize(ctx)
		v.checkRouteMTU()
	}
	switch {
	case slices.ContainsFunc(v.findings, func(f Finding) bool { return f.Level == Fault || f.Level == Warning }):
	case tried || onWire:
		v.say(OK, "backend", "answers", "")
	default:
		v.say(Note, "backend", "was not tried", "run fwd doctor as root, once the faults above are mended")
	}
}

// checkPorts connects to the backend's own address. A server that need only
// listen on a VIP, or on UDP, may refuse or stay silent.
func (v *visit) checkPorts(ctx context.Context) (tried bool) {
	required := map[uint16]bool{}
	for _, w := range v.ways {
		port := cmp.Or(v.backend.Port, w.vip.Port())
		required[port] = required[port] || w.tcp && w.mode.Translates()
	}
	for _, port := range v.httpPorts {
		required[cmp.Or(v.backend.Port, port)] = true
	}
	ports := slices.Sorted(maps.Keys(required))
	for i, err := range atOnce(ports, func(port uint16) error { return v.connect(ctx, port) }) {
		refused := errors.Is(err, syscall.ECONNREFUSED)
		// A firewall is likelier to let a TCP service's port through.
		if (err == nil || refused) && !required[v.answering] {
			v.answering, tried = ports[i], true
		}
		switch {
		case err == nil || !required[ports[i]]:
		case refused:
			v.fault("backend", fmt.Sprintf("refuses connections on port %d", ports[i]), "start its server, or correct the port")
		default:
			v.fault("backend", fmt.Sprintf("does not answer on port %d", ports[i]), "check that it is up, its firewall, and its route to this host")
		}
	}
	return tried
}

func (v *visit) connect(ctx context.Context, port uint16) error {
	conn, err := (&net.Dialer{Timeout: v.Timeout}).DialContext(ctx, "tcp", netip.AddrPortFrom(v.addr, port).String())
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// checkHealth runs the pool's own check once. checkWays does the work of a path check.
func (v *visit) checkHealth(ctx context.Context) (tried bool) {
	check := v.pool.Health
	if check == nil || check.Type == config.HealthPath {
		return false
	}
	target := health.Target{Addr: netip.AddrPortFrom(v.addr, cmp.Or(check.Port, v.backend.Port, check.ServicePort)), Host: v.backend.Host}
	switch result := health.Run(ctx, check.Timeout, health.NewProber(check).For(target)); result.Outcome {
	case health.Passed:
	case health.Inconclusive:
		v.say(Warning, "health", "could not be checked: "+result.Reason, "run fwd doctor again")
	default:
		v.fault("health", fmt.Sprintf("fails its %s check: %s", check.Type, result.Reason), "mend its server, or the pool's health settings")
	}
	return true
}

// atOnce keeps the waits for several answers from adding up.
func atOnce[In, Out any](inputs []In, f func(In) Out) []Out {
	outputs := make([]Out, len(inputs))
	var running sync.WaitGroup
	for i, input := range inputs {
		running.Go(func() { outputs[i] = f(input) })
	}
	running.Wait()
	return outputs
}
