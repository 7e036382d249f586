package anycast

import (
	"maps"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
)

// Pools is the part of pool.Manager that a Standing needs.
type Pools interface {
	Fitness(name string, use4, use6 bool) pool.Fitness
}

// sortAddresses divides the listen addresses into those at which some service has a
// healthy backend, and the rest. A route is for a whole address, so one service
// that is down everywhere must not take the others with it. While first checks
// are awaited, an address stays as before says it was.
func sortAddresses(services []config.Service, pools Pools, before func(netip.Addr) bool) (served, unserved []netip.Addr) {
	pools = remembered{pools, map[question]pool.Fitness{}}
	fitness, pooled := map[netip.Addr]pool.Fitness{}, map[netip.Addr]bool{}
	for i := range services {
		s := &services[i]
		names, eitherFamily := poolsOf(s), s.Mode.Tunnels() || s.HTTP != nil
		for _, listen := range s.Listen {
			best := fitness[listen.Addr]
			for _, name := range names {
				best = max(best, pools.Fitness(name, listen.Addr.Is4() || eitherFamily, listen.Addr.Is6() || eitherFamily))
				pooled[listen.Addr] = true
			}
			fitness[listen.Addr] = best
		}
	}
	for _, addr := range slices.SortedFunc(maps.Keys(fitness), netip.Addr.Compare) {
		if !pooled[addr] || fitness[addr] == pool.Fit || fitness[addr] == pool.Unchecked && before(addr) {
			served = append(served, addr)
		} else {
			unserved = append(unserved, addr)
		}
	}
	return served, unserved
}

// poolsOf is empty for an HTTP service that only redirects or answers by itself.
func poolsOf(s *config.Service) (names []string) {
	if s.HTTP == nil {
		return []string{s.Pool}
	}
	for _, route := range s.HTTP.Routes {
		for _, share := range route.Pools {
			if share.Weight > 0 {
				names = append(names, share.Pool)
			}
		}
	}
	return names
}

// remembered asks once, since thousands of listeners may share a large pool.
type remembered struct {
	pools   Pools
	answers map[question]pool.Fitness
}

type question struct {
	pool       string
	use4, use6 bool
}

func (r remembered) Fitness(name string, use4, use6 bool) pool.Fitness {
	q := question{name, use4, use6}
	if _, asked := r.answers[q]; !asked {
		r.answers[q] = r.pools.Fitness(name, use4, use6)
	}
	return r.answers[q]
}

// routable leaves out wildcard, loopback and link-local addresses.
func routable(addrs []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(append([]netip.Addr{}, addrs...), func(addr netip.Addr) bool { return !addr.IsGlobalUnicast() })
}
