package config

import "slices"

func (d *decoder) checkHealth(p *draftPool) {
	used := p.usage.used()
	if p.Health != nil {
		p.Health.ServicePort = p.usage.lowestPort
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
		i := slices.IndexFunc(p.Backends, func(b Backend) bool { return b.Port == 0 })
		if !used && !keys.get("port").isSet() && i >= 0 {
			d.addf(keys.line, "backend %s has no port to be checked on, since no service uses pool %s; set port under health",
				quote(p.Backends[i].Name), quote(p.Name))
		}
	case !used:
		d.addf(keys.line, "a path check probes a service's address, but no service uses pool %s; add one, or choose another type", quote(p.Name))
	case !p.usage.udp:
		keys.forbid("on a path check unless a UDP service uses the pool", payloadKeys.names()...)
	case !keys.get("send_hex").isSet():
		keys.requireHere("send", "a path check of a UDP service needs send or send_hex, with a request that the server answers")
	}
}
