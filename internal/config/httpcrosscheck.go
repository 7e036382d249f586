package config

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/policy/balance"
)

// packetPools looks ahead at the services, and returns the names of the pools that
// packet services use. proxyOnly is set if there are services and all are proxies. A
// missing or misspelt mode counts as one, so that it causes no further errors.
func packetPools(services []namedField) (pools map[string]bool, proxyOnly, anyProxy bool) {
	pools, proxyOnly = map[string]bool{}, len(services) > 0
	for _, f := range services {
		if !slices.Contains(packetModes, modeOf(f.field)) {
			anyProxy = true
			continue
		}
		proxyOnly = false
		if pool := f.get("pool"); pool.is(kindScalar) {
			name, _ := pool.scalar("the name of a pool")
			pools[name] = true
		}
	}
	return pools, proxyOnly, anyProxy
}

// checkProxyServices checks the listeners and pools of proxy services, and notes their
// use of each pool.
func (d *decoder) checkProxyServices(services []*draftService, pools map[string]*draftPool) {
	taken := map[netip.AddrPort]*draftService{}
	for _, s := range services {
		for _, l := range s.Listen {
			taken[netip.AddrPortFrom(l.Addr, l.FirstPort)] = s
		}
	}
	for _, s := range services {
		d.checkWildcards(s, taken)
		used := map[*draftPool]bool{}
		for _, ref := range s.poolRefs {
			p := d.findPool(s, ref, pools)
			if p == nil || used[p] {
				continue
			}
			used[p] = true
			p.useForProxy(&s.Service)
		}
	}
}

func (p *draftPool) useForProxy(s *Service) {
	if s.Mode == ModeTCP {
		p.TCP = p.tcp
	} else {
		p.HTTP = p.http
	}
	// Like a tunnel, a request can go to a backend of either family.
	p.usage.tunnels, p.usage.seesReplies = true, true
	for _, l := range s.Listen {
		p.usage.addListener(l)
	}
	p.rules.proxyServices = append(p.rules.proxyServices, s)
}

func wildcard(of netip.Addr) netip.Addr {
	if of.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

func (d *decoder) checkWildcards(s *draftService, taken map[netip.AddrPort]*draftService) {
	for i, l := range s.Listen {
		all := netip.AddrPortFrom(wildcard(l.Addr), l.FirstPort)
		if other := taken[all]; other != nil && !l.Addr.IsUnspecified() {
			d.addf(s.listenLines[i], "service %s listens on %s, which covers %s; remove one, or change its port", quote(other.Name), all, l)
		}
	}
}

// checkProxyPools makes the checks, and sets the default policy, that depend on whether
// proxy services use a pool.
func (d *decoder) checkProxyPools(pools []*draftPool) {
	cookies := map[string]*draftPool{}
	var appCookies []string
	for _, p := range pools {
		if sticky := p.http.Sticky; sticky != nil && sticky.AppCookie != "" && !slices.Contains(appCookies, sticky.AppCookie) {
			appCookies = append(appCookies, sticky.AppCookie)
		}
	}
	for _, p := range pools {
		p.http.AppCookies = appCookies
		known := !d.servicesIncomplete && p.usage.used()
		if known && p.HTTP == nil {
			p.section.forbid("in a pool that no http service uses", "http")
		}
		if known && p.TCP == nil {
			p.section.forbid("in a pool that no service of mode tcp uses", "tcp")
		}
		if sticky := p.http.Sticky; p.HTTP != nil && sticky != nil && sticky.Cookie != "" {
			if other := cookies[sticky.Cookie]; other != nil {
				d.addf(p.section.get("http").line, "pool %s has a cookie named %s too, and each would overwrite the other's; give each its own", quote(other.Name), quote(sticky.Cookie))
			}
			cookies[sticky.Cookie] = p
		}
		if d.packetPools[p.Name] || !p.Proxied() {
			continue
		}
		// A request has no flow to hash, so maglev would only be a random choice.
		if !p.section.get("policy").isSet() {
			p.Policy = balance.PolicyRoundRobin
		}
		if p.Health != nil && p.Health.Type == HealthPath {
			d.addf(p.healthSection.line, "a path check probes the packet path, but no packet service uses pool %s; choose another type", quote(p.Name))
		}
	}
}
