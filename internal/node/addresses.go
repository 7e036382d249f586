package node

import (
	"maps"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
)

// Pools is the part of pool.Manager that Sort needs.
type Pools interface {
	Fitness(name string, use4, use6 bool) pool.Fitness
}

// Sort divides the listen addresses into those at which some service has a
// healthy backend, and the rest. A route is for a whole address, so one service
// that is down everywhere must not take the others with it. While first checks
// are awaited, an address stays as before says it was.
func Sort(services []config.Service, pools Pools, before func(netip.Addr) bool) (served, unserved []netip.Addr) {
	pools = remembered{pools, map[question]pool.Fitness{}}
	fitness := map[netip.Addr]pool.Fitness{}
	for i := range services {
		for _, listen := range services[i].Listen {
			if best := fitness[listen.Addr]; best != pool.Fit {
				fitness[listen.Addr] = max(best, judge(&services[i], listen.Addr, pools))
			}
		}
	}
	for _, addr := range slices.SortedFunc(maps.Keys(fitness), netip.Addr.Compare) {
		if fitness[addr] == pool.Fit || fitness[addr] == pool.Unchecked && before(addr) {
			served = append(served, addr)
		} else {
			unserved = append(unserved, addr)
		}
	}
	return served, unserved
}

func judge(s *config.Service, addr netip.Addr, pools Pools) pool.Fitness {
	return pools.Fitness(s.Pool, addr.Is4() || s.Mode.Tunnels(), addr.Is6() || s.Mode.Tunnels())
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

// Routable leaves out wildcard, loopback and link-local addresses.
func Routable(addrs []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(append([]netip.Addr{}, addrs...), func(addr netip.Addr) bool { return !addr.IsGlobalUnicast() })
}
