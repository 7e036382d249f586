package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/worker/snapshot"
)

// ProbePath is one way for a probe to reach a member as a client's packet would.
type ProbePath struct {
	Proto     uint8
	From      netip.Addr
	VIP       netip.AddrPort
	ReplyFrom netip.AddrPort // the source of the reply
}

// ProbePaths lists a path for each listener that leads to a member. It is safe
// for concurrent use.
func (p *Plan) ProbePaths(id uint32) (paths []ProbePath) {
	if int(id) >= len(p.view.Members) || p.view.Members[id] == nil {
		return nil
	}
	m := p.view.Members[id]
	u := p.uses[m.Pool]
	for i := 0; u != nil && i < len(u.probed); i++ {
		b := u.probed[i]
		crosses := b.Addr.Is4() != m.Addr.Is4()
		if crosses && b.mode != snapshot.Tunnel {
			continue
		}
		vip := netip.AddrPortFrom(b.Addr, b.FirstPort)
		path := ProbePath{Proto: b.proto, VIP: vip, ReplyFrom: vip}
		path.From, _ = p.Snapshot.Routes.Source(m.Addr)
		if crosses {
			path.From = p.crossFamily.towards(m.Addr, p.Snapshot.Routes)
		}
		if b.mode == snapshot.FullNAT {
			if at := slices.IndexFunc(p.snat, func(a netip.Addr) bool { return a.Is4() == m.Addr.Is4() }); at >= 0 {
				path.From = p.snat[at]
			}
		}
		if b.mode.Translates() {
			path.ReplyFrom = netip.AddrPortFrom(m.Addr, b.FirstPort)
			if m.Port != 0 {
				path.ReplyFrom = netip.AddrPortFrom(m.Addr, m.Port)
			}
		}
		if path.From.IsValid() {
			paths = append(paths, path)
		}
	}
	return paths
}

// crossFamilySources are the host's own addresses on its dataplane subnets. A probe
// through a tunnel that crosses families comes from one of them, since no route
// to the backend says where the answer, in the other family, can reach us.
type crossFamilySources []linkAddress

type linkAddress struct {
	addr netip.Addr
	link int
}

func findCrossFamilySources(routes *fib.Table, isVIP func(netip.Addr) bool) (sources crossFamilySources) {
	for _, local := range routes.Locals() {
		if !local.IsGlobalUnicast() || isVIP(local) {
			continue
		}
		for _, neighbour := range []netip.Addr{local.Next(), local.Prev()} {
			link, onLink := routes.OnLink(neighbour)
			own, ok := routes.Source(neighbour)
			if s := (linkAddress{own, link}); onLink && ok && !isVIP(own) && !slices.Contains(sources, s) {
				sources = append(sources, s)
			}
		}
	}
	return sources
}

// towards returns a source of the family that the backend lacks, if possible on
// the link that leads to it.
func (sources crossFamilySources) towards(backend netip.Addr, routes *fib.Table) (best netip.Addr) {
	link := int(routes.Lookup(backend, 0).Link)
	for _, s := range sources {
		switch {
		case s.addr.Is4() == backend.Is4():
		case s.link == link:
			return s.addr
		case !best.IsValid():
			best = s.addr
		}
	}
	return best
}
