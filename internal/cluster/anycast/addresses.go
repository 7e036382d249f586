package anycast

import (
	"maps"
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
)

// Pools is the part of pool.Manager that an Announcer needs.
type Pools interface {
	Availability(name string, use4, use6 bool) pool.Availability
}

// partitionAddresses divides the listen addresses into those at which some service has a
// healthy backend, and the rest. Both lists are sorted. One such service is enough,
// because a route covers a whole address, and a service that is down on every node must
// not take the others with it. While its backends await their first health check, an
// address is served if wasServed says so.
func partitionAddresses(services []config.Service, pools Pools, wasServed func(netip.Addr) bool) (served, unserved []netip.Addr) {
	cache := map[poolQuery]pool.Availability{} // thousands of listeners may share a large pool
	availability, hasPool := map[netip.Addr]pool.Availability{}, map[netip.Addr]bool{}
	for i := range services {
		s := &services[i]
		names, eitherFamily := poolsOf(s), s.Mode.IsTunnel() || s.HTTP != nil
		for _, listen := range s.Listen {
			best := availability[listen.Addr]
			for _, name := range names {
				q := poolQuery{name, listen.Addr.Is4() || eitherFamily, listen.Addr.Is6() || eitherFamily}
				if _, cached := cache[q]; !cached {
					cache[q] = pools.Availability(q.pool, q.use4, q.use6)
				}
				best = max(best, cache[q])
				hasPool[listen.Addr] = true
			}
			availability[listen.Addr] = best
		}
	}
	for _, addr := range slices.SortedFunc(maps.Keys(availability), netip.Addr.Compare) {
		if !hasPool[addr] || availability[addr] == pool.Available || availability[addr] == pool.Unchecked && wasServed(addr) {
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

type poolQuery struct {
	pool       string
	use4, use6 bool
}

// routable leaves out wildcard, loopback and link-local addresses.
func routable(addrs []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(append([]netip.Addr{}, addrs...), func(addr netip.Addr) bool { return !addr.IsGlobalUnicast() })
}
