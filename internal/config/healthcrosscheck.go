package config

import (
	"cmp"
	"slices"
)

func (d *decoder) checkHealth(p *draftPool) {
	used := p.usage.used()
	if h := p.Health; h != nil && used {
		port := p.usage.defaultCheckPort(h.OverUDP())
		h.ServicePort, h.ServicePortInRange = port.first, port.isRange()
		h.Unchecked = p.uncheckedPorts()
	}
	if h := p.Health; h != nil && h.TLS {
		h.PoolTLS = cmp.Or(p.http.Upstream.TLS, p.tcp.TLS)
	}
	if d.servicesIncomplete {
		return
	}
	if used && !p.usage.seesReplies && p.Passive != nil {
		p.section.forbid("in a pool that only dsr and tunnel services use, since their replies bypass the balancer", "passive")
	}
	h, keys := p.Health, p.healthSection
	switch {
	case h == nil || h.Type == "" || !keys.isSet():
	case h.Type != HealthPath:
		i := slices.IndexFunc(p.Backends, func(b Backend) bool { return b.Port == 0 && !b.SRV })
		if !used && !keys.get("port").isSet() && i >= 0 {
			d.addf(keys.line, "backend %s has no port to be checked on, since no service uses pool %s; set port under health",
				quote(p.Backends[i].Name), quote(p.Name))
		}
	case !used:
		d.addf(keys.line, "a path check probes a service's address, but no service uses pool %s; add one, or choose another type", quote(p.Name))
	case !p.usage.udp:
		keys.forbid("on a path check unless a UDP service uses the pool", payloadKeys.names()...)
	case !keys.get("send_hex").isSet():
		keys.requireHere("send", "a path check of a UDP service needs send or send_hex, with "+h.wantedRequest())
	}
}

// defaultCheckPort returns the pool's lowest port. If that begins a range, it prefers
// the lowest single port of the check's protocol, since that one must be open.
func (u *poolUsage) defaultCheckPort(udp bool) usedPorts {
	lowest := slices.MinFunc(u.ports, comparePorts)
	singles := slices.DeleteFunc(slices.Clone(u.ports), func(p usedPorts) bool { return p.isRange() || p.udp != udp })
	if lowest.isRange() && len(singles) > 0 {
		return slices.MinFunc(singles, comparePorts)
	}
	return lowest
}

// uncheckedPorts lists the ports on which some backend of the file gets traffic, but no check.
func (p *draftPool) uncheckedPorts() (names []string) {
	h := p.Health
	var unchecked []usedPorts
	portless := false
	for _, b := range p.Backends {
		portless = portless || b.Port == 0 && !b.SRV
		if b.Port != 0 && len(h.Ports) > 0 && !slices.Contains(h.Ports, b.Port) {
			unchecked = append(unchecked, usedPorts{first: b.Port, last: b.Port})
		}
	}
	checked, paths := h.Ports, 0
	if len(checked) == 0 {
		checked = []uint16{h.ServicePort}
	}
	for _, used := range p.usage.ports {
		covered := !used.isRange() && slices.Contains(checked, used.first)
		if h.Type == HealthPath {
			covered = !used.isRange() && used.packets && paths < MaxCheckedPorts
		}
		if covered {
			paths++
		} else if portless {
			unchecked = append(unchecked, used)
		}
	}
	slices.SortFunc(unchecked, comparePorts)
	for _, ports := range unchecked {
		names = append(names, ports.String())
	}
	return slices.Compact(names)
}
