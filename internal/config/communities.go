package config

import (
	"net/netip"
	"slices"
)

// CommunitiesOf returns the communities of the route to a listen address.
func (b *BGP) CommunitiesOf(addr netip.Addr) []Community {
	return union(b.Communities, b.ServiceCommunities[addr])
}

// union leaves its arguments as they are.
func union(some, more []Community) []Community {
	some = slices.Clip(some)
	for _, c := range more {
		if !slices.Contains(some, c) {
			some = append(some, c)
		}
	}
	return some
}

// serviceCommunities reads the communities of the services, whose fields are parallel to
// them. A route covers a whole address, so it gets those of every service there.
func (d *decoder) serviceCommunities(cfg *Config, fields []namedField, services []*draftService) {
	// The file from which a version is pushed may say no more than where etcd is.
	lacksBGP := cfg.BGP == nil && (cfg.Etcd == nil || cfg.HasDataplane())
	byAddress := map[netip.Addr][]Community{}
	for i, service := range services {
		f := fields[i].get("communities")
		service.Communities = distinct(f.list(), maxCommunities, community)
		switch {
		case service.Communities == nil:
			continue
		case lacksBGP:
			d.addf(f.line, "communities has no effect on a node without bgp; add bgp to the node's file, or remove it")
		case service.Listen != nil && !slices.ContainsFunc(service.Listen, func(l Listen) bool { return l.Addr.IsGlobalUnicast() }):
			d.addf(f.line, "communities has no effect, since wildcards and loopback are not announced; listen on the VIP itself, or remove it")
		}
		for _, l := range service.Listen {
			if all := union(byAddress[l.Addr], service.Communities); len(all) > maxCommunities {
				d.addf(f.line, "the services at %s have more than %d communities in all; remove some", l.Addr, maxCommunities)
			} else {
				byAddress[l.Addr] = all
			}
		}
	}
	if cfg.BGP != nil {
		cfg.BGP = new(*cfg.BGP) // it may belong to the running configuration
		cfg.BGP.ServiceCommunities = byAddress
	}
}
