package config

import (
	"maps"
	"net/netip"
	"slices"
)

// poolUse sums up the services of one pool, so that checking its backends takes
// one pass however many services there are.
type poolUse struct {
	ports      map[uint16]bool
	dsr        [families][]servicePort // the first two that differ: no backend port matches both
	fullNAT    [families]bool
	udp        bool
	seesReply  bool
	lowestPort uint16
}

type servicePort struct {
	service string
	port    uint16
}

func (u *poolUse) add(s *draftService, l Listen) {
	if u.ports == nil {
		u.ports, u.lowestPort = map[uint16]bool{}, l.FirstPort
	}
	u.ports[l.FirstPort] = true
	u.lowestPort = min(u.lowestPort, l.FirstPort)
	u.udp = u.udp || s.Protocol == UDP
	u.seesReply = u.seesReply || s.Mode != ModeDSR
	f := familyOf(l.Addr)
	u.fullNAT[f] = u.fullNAT[f] || s.Mode == ModeFullNAT
	if dsr := u.dsr[f]; s.Mode == ModeDSR && (len(dsr) == 0 || len(dsr) == 1 && dsr[0].port != l.FirstPort) {
		u.dsr[f] = append(dsr, servicePort{s.Name, l.FirstPort})
	}
}

// crossCheck finds the faults that lie between parts of the file.
func (d *decoder) crossCheck(snat []netip.Addr, pools []*draftPool, services []*draftService) {
	own := map[netip.Addr]string{} // what each of the balancer's addresses is
	var snatCount [families]int
	for _, addr := range snat {
		own[addr] = "an snat address"
		snatCount[familyOf(addr)]++
	}
	byName := make(map[string]*draftPool, len(pools))
	for _, p := range pools {
		byName[p.Name] = p
	}
	d.checkListenersDiffer(services)
	for _, s := range services {
		for _, l := range s.Listen {
			own[l.Addr] = "the listen address of service " + quote(s.Name)
		}
		d.checkService(s, d.poolOf(s, byName), snatCount)
	}
	for _, p := range pools {
		d.checkBackends(p, own)
		d.checkHealth(p)
	}
	d.checkSNATPairs(pools, snatCount)
}

func (d *decoder) checkListenersDiffer(services []*draftService) {
	type listener struct {
		Listen
		protocol Protocol
	}
	type owner struct {
		service string
		line    int
	}
	owners := map[listener]owner{}
	for _, s := range services {
		for i, l := range s.Listen {
			key, line := listener{l, s.Protocol}, s.listenLines[i]
			if first, taken := owners[key]; taken && s.Protocol != "" {
				d.addf(line, "service %s already listens on %s %s, on line %d; remove one, or change its address or port",
					quote(first.service), s.Protocol, l, first.line)
			} else {
				owners[key] = owner{s.Name, line}
			}
		}
	}
}

func (d *decoder) poolOf(s *draftService, pools map[string]*draftPool) *draftPool {
	if p := pools[s.Pool]; p != nil {
		return p
	}
	d.servicesFaulty = true
	if s.Pool == "" || len(pools) == 0 || d.full() {
		return nil
	}
	if guess := closest(s.Pool, slices.Sorted(maps.Keys(pools))); guess != "" {
		d.addf(s.poolLine, "unknown pool %s in service %s; did you mean %s?", quote(s.Pool), quote(s.Name), quote(guess))
	} else {
		d.addf(s.poolLine, "unknown pool %s in service %s; define it under pools", quote(s.Pool), quote(s.Name))
	}
	return nil
}

// checkService also records the service's use of p, which is nil when unknown.
func (d *decoder) checkService(s *draftService, p *draftPool, snatCount [families]int) {
	for i, l := range s.Listen {
		f, line := familyOf(l.Addr), s.listenLines[i]
		if s.Mode == ModeFullNAT && snatCount[f] == 0 && !d.snatFaulty {
			d.addf(line, "fullnat on %s needs an %s source address; add one to dataplane.snat", l, f)
		}
		if p == nil {
			continue
		}
		p.use.add(s, l)
		if p.serves[f] == 0 && !p.backendsFaulty {
			d.addf(line, "pool %s has no %s backend for %s; add one, or remove this listen address", quote(p.Name), f, l)
		}
	}
}

func (d *decoder) checkBackends(p *draftPool, own map[netip.Addr]string) {
	portless := map[endpoint]int{}
	for _, b := range p.Backends {
		if b.Port == 0 {
			portless[b.endpoint()] = b.At.Line
		}
	}
	for _, b := range p.Backends {
		if role, taken := own[b.Addr]; taken {
			d.addf(b.At.Line, "backend %s is %s; use the backend's own address", quote(b.Name), role)
		}
		if b.Port == 0 {
			continue
		}
		bare := b.endpoint()
		bare.port = 0
		if line, listed := portless[bare]; listed && p.use.ports[b.Port] {
			d.addf(b.At.Line, "backend %s repeats the one on line %d, which takes port %d from its service; remove one", quote(b.Name), line, b.Port)
		}
		if other, differs := p.use.otherDSRPort(b); differs {
			d.addf(b.At.Line, "backend %s has port %d, but dsr cannot change port %d of service %s; remove the backend's port, or use nat or fullnat",
				quote(b.Name), b.Port, other.port, quote(other.service))
		}
	}
}

func (u *poolUse) otherDSRPort(b Backend) (servicePort, bool) {
	for f := range families {
		for _, dsr := range u.dsr[f] {
			if b.canServe(f) && dsr.port != b.Port {
				return dsr, true
			}
		}
	}
	return servicePort{}, false
}

func (d *decoder) checkHealth(p *draftPool) {
	used := p.use.lowestPort != 0
	if p.Health != nil {
		p.Health.ServicePort = p.use.lowestPort
	}
	if d.servicesFaulty {
		return
	}
	if used && !p.use.seesReply && p.Passive != nil {
		p.keys.forbid("in a pool that only dsr services use, since their replies bypass the balancer", "passive")
	}
	h, keys := p.Health, p.healthKeys
	switch {
	case h == nil || h.Type == "" || !keys.given():
	case h.Type != HealthPath:
		i := slices.IndexFunc(p.Backends, func(b Backend) bool { return b.Port == 0 })
		if !used && !keys.get("port").given() && i >= 0 {
			d.addf(keys.line, "backend %s has no port to be checked on, since no service uses pool %s; set port under health",
				quote(p.Backends[i].Name), quote(p.Name))
		}
	case !used:
		d.addf(keys.line, "a path check probes a service's address, but no service uses pool %s; add one, or choose another type", quote(p.Name))
	case !p.use.udp:
		keys.forbid("on a path check unless a UDP service uses the pool", payloadKeys...)
	case !keys.get("send_hex").given():
		keys.require("send", "a path check of a UDP service needs send or send_hex, with a request that the server answers")
	}
}

func (d *decoder) checkSNATPairs(pools []*draftPool, snatCount [families]int) {
	pairs := 0
	for _, p := range pools {
		for f := range families {
			if p.use.fullNAT[f] {
				pairs += p.serves[f] * snatCount[f]
			}
		}
		if pairs > MaxSNATPairs {
			d.addf(p.At.Line, "with pool %s, fullnat backends times the snat addresses of their family come to more than %d; use fewer of either",
				quote(p.Name), MaxSNATPairs)
			return
		}
	}
}
