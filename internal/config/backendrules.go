package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// backendRules is what the rest of the file demands of a pool's backends. The pool keeps it for
// those that come later, from DNS or from a command.
type backendRules struct {
	scope          addrScope
	own            map[netip.Addr]string // the balancer's own addresses, each with its role
	usage          *poolUsage
	proxyServices  []*Service
	quicService    string // one that routes by connection ID
	serverIDLength int
}

// Refusal says why the file could not list b in this pool, or is empty.
func (p *Pool) Refusal(b Backend) string {
	r := cmp.Or(p.rules, &backendRules{usage: new(poolUsage)})
	if strings.EqualFold(b.endpoint().host, "localhost") { // it is loopback everywhere (RFC 6761, section 6.3)
		b.Addr, b.Host = netip.AddrFrom4([4]byte{127, 0, 0, 1}), ""
	}
	if cause, remedy := unforwardableReason(b.Addr); b.Host == "" && cause != "" && !r.scope.allows(b.Addr) {
		return fmt.Sprintf("backend %s %s; %s", quote(b.Name), cause, remedy)
	}
	if role, taken := r.own[b.Addr]; taken {
		return fmt.Sprintf("backend %s is %s; use the backend's own address", quote(b.Name), role)
	}
	if other, differs := r.usage.portConflict(b); differs && b.Port != 0 {
		port := other.first
		if port == b.Port {
			port = other.last
		}
		return fmt.Sprintf("backend %s has port %d, but %s cannot change port %d of service %s; remove the backend's port, or use nat or fullnat",
			quote(b.Name), b.Port, other.service.Mode, port, quote(other.service.Name))
	}
	if b.MaxRequestsPerSecond > 0 && slices.ContainsFunc(r.usage.ports, func(p usedPorts) bool { return p.packets }) {
		return fmt.Sprintf("backend %s has max_requests_per_second, but a packet service uses its pool and sees no requests; remove the key, or give that service a pool of its own", quote(b.Name))
	}
	for _, s := range r.proxyServices {
		if b.MaxRequestsPerSecond > 0 && s.Mode == ModeTCP {
			return fmt.Sprintf("backend %s has max_requests_per_second, but service %s of mode tcp uses its pool and sees no requests; remove the key, or give that service a pool of its own", quote(b.Name), quote(s.Name))
		}
		if slices.ContainsFunc(s.Listen, b.isAt) {
			return fmt.Sprintf("backend %s is where service %s listens, so requests would go round for ever; give the backend's own address and port", quote(b.Name), quote(s.Name))
		}
	}
	return ""
}

// KeepsFamily reports whether some listener chooses only among the backends of one family.
func (p *Pool) KeepsFamily(is4 bool) bool {
	if p.rules == nil {
		return true
	}
	return is4 && p.rules.usage.ownFamily[ipv4] || !is4 && p.rules.usage.ownFamily[ipv6]
}

// ProxyPort returns a port on which a proxy service sends to the pool's backends that have none, or 0.
func (p *Pool) ProxyPort() uint16 {
	if p.rules == nil || len(p.rules.proxyServices) == 0 {
		return 0
	}
	return p.rules.proxyServices[0].Listen[0].FirstPort
}

func (b Backend) isAt(l Listen) bool {
	local := l.Addr == b.Addr || b.Addr.IsLoopback() && l.Addr == wildcard(b.Addr)
	return local && cmp.Or(b.Port, l.FirstPort) == l.FirstPort
}

// checkOneWriter finds a family whose clients would be on a backup while the other's are on the primary.
func (d *decoder) checkOneWriter(p *draftPool) {
	if p.Failback || p.backendsIncomplete || len(p.Backends) == 0 {
		return
	}
	top := slices.MinFunc(p.Backends, func(a, b Backend) int { return cmp.Compare(a.Priority, b.Priority) })
	for f := range families {
		if p.usage.ownFamily[f] && p.backendCount[f] > 0 && !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Priority == top.Priority && b.canServe(f) }) {
			d.addf(top.At.Line, "no primary of pool %s has an %s address, so those clients would use a backup beside it; add one", quote(p.Name), f)
		}
	}
}

func (d *decoder) checkBackends(p *draftPool) {
	d.checkOneWriter(p)
	portless := map[endpoint]Backend{}
	for _, b := range p.Backends {
		if b.Port == 0 {
			portless[b.endpoint()] = b
		}
	}
	for _, b := range p.Backends {
		if refusal := p.Refusal(b); refusal != "" {
			d.addf(b.At.Line, "%s", refusal)
		}
		bare := b.endpoint()
		bare.port = 0
		if other, listed := portless[bare]; listed && b.Port != 0 && p.usage.listensOn(b.Port) {
			d.addf(b.At.Line, "backend %s repeats the one %s, which takes port %d from its service; remove one", quote(b.Name), other.origin(), b.Port)
		}
	}
}

func (b Backend) origin() string {
	if b.At.Line == 0 {
		return "that `fwd pool add` gives as " + b.Name
	}
	return fmt.Sprintf("on line %d", b.At.Line)
}
