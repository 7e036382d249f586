package config

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// crossCheck finds the errors that involve several parts of the file.
func (d *decoder) crossCheck(snat []netip.Addr, pools []*draftPool, services []*draftService) {
	own := map[netip.Addr]string{} // the balancer's own addresses, each with its role for errors
	snatCount := countByFamily(snat)
	for _, addr := range snat {
		own[addr] = "an snat address"
	}
	byName := make(map[string]*draftPool, len(pools))
	for _, p := range pools {
		byName[p.Name] = p
	}
	d.checkListenerOverlap(services)
	d.checkProxyServices(slices.DeleteFunc(slices.Clone(services), func(s *draftService) bool { return s.Proxy == nil }), byName)
	services = slices.DeleteFunc(slices.Clone(services), func(s *draftService) bool { return s.Proxy != nil })
	for _, s := range services {
		for _, l := range s.Listen {
			if s.Mode != "" { // with a wrong mode it may be an http service, whose backends can be on its own address
				own[l.Addr] = "the listen address of service " + quote(s.Name)
			}
		}
		d.checkService(s, d.findPool(s, poolRef{s.Pool, s.poolLine}, byName), snatCount)
	}
	d.checkMirrors(pools, byName)
	for _, p := range pools {
		p.rules.own, p.rules.usage = own, &p.usage
		d.checkBackends(p)
		d.checkHealth(p)
		p.Tunnels = p.usage.tunnelUse()
	}
	d.checkProxyPools(pools)
	d.checkSNATPairs(pools, snatCount)
	d.checkQUIC(services, byName)
}

func (d *decoder) checkListenerOverlap(services []*draftService) {
	type listener struct {
		Listen
		service *draftService
		line    int
	}
	var all []listener
	for _, s := range services {
		for i, l := range s.Listen {
			if s.Protocol != "" {
				all = append(all, listener{l, s, s.listenLines[i]})
			}
			if s.Proxy != nil && s.Proxy.HTTP3 != nil {
				all = append(all, listener{l, &draftService{Service: Service{Name: s.Name, Protocol: UDP}}, s.listenLines[i]})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b listener) int {
		return cmp.Or(cmp.Compare(a.service.Protocol, b.service.Protocol), a.Addr.Compare(b.Addr), cmp.Compare(a.FirstPort, b.FirstPort))
	})
	var furthest listener // has the highest last port so far, for this address and protocol
	for _, l := range all {
		if l.Addr != furthest.Addr || l.service.Protocol != furthest.service.Protocol || l.FirstPort > furthest.LastPort {
			furthest = l
			continue
		}
		first, second := furthest, l
		if second.line < first.line {
			first, second = second, first
		}
		d.addf(second.line, "service %s already listens on %s %s, on line %d; remove one, or change its address or port",
			quote(first.service.Name), l.service.Protocol, first.Listen, first.line)
		if l.LastPort > furthest.LastPort {
			furthest = l
		}
	}
}

// findPool returns nil, and reports an error, if a service names an unknown pool.
func (d *decoder) findPool(s *draftService, ref poolRef, pools map[string]*draftPool) *draftPool {
	if p := pools[ref.name]; p != nil {
		return p
	}
	d.servicesIncomplete = true
	if ref.name == "" || len(pools) == 0 && !d.proxyOnly || d.overLimit() {
		return nil
	}
	if guess := closestMatch(ref.name, slices.Sorted(maps.Keys(pools))); guess != "" {
		d.addf(ref.line, "unknown pool %s in service %s; did you mean %s?", quote(ref.name), quote(s.Name), quote(guess))
	} else {
		d.addf(ref.line, "unknown pool %s in service %s; define it under pools", quote(ref.name), quote(s.Name))
	}
	return nil
}

// checkService checks a packet service, and notes its use of p. p is nil if the pool is unknown.
func (d *decoder) checkService(s *draftService, p *draftPool, snatCount [families]int) {
	if p != nil {
		s.checkTracking(p)
	}
	for i, l := range s.Listen {
		f, line := familyOf(l.Addr), s.listenLines[i]
		if s.Mode == ModeFullNAT && snatCount[f] == 0 && !d.snatUnknown {
			d.addf(line, "fullnat on %s needs an %s source address; add one to dataplane.snat", l, f)
		}
		if p == nil {
			continue
		}
		p.usage.add(s, l)
		if p.backendCount[f] == 0 && !p.backendsIncomplete && !s.Mode.IsTunnel() && s.Mode != "" {
			d.addf(line, "pool %s has no %s backend for %s, and NAT64 and NAT46 are out of scope; add one, remove this listen address, or use ipip, gre or gue, which cross families",
				quote(p.Name), f, l)
		}
	}
}

func (d *decoder) checkSNATPairs(pools []*draftPool, snatCount [families]int) {
	pairs := 0
	for _, p := range pools {
		for f := range families {
			if p.usage.fullNAT[f] {
				pairs += p.backendCount[f] * snatCount[f]
			}
		}
		if pairs > maxSNATPairs {
			d.addf(p.At.Line, "with pool %s, fullnat backends times the snat addresses of their family come to more than %d; use fewer of either",
				quote(p.Name), maxSNATPairs)
			return
		}
	}
}
