package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// ProbePath is the addresses of a probe that reaches a member as a client's packet would.
type ProbePath struct {
	Proto     uint8
	From      netip.Addr
	VIP       netip.AddrPort
	ReplyFrom netip.AddrPort
	Backend   netip.Addr
	Mode      snapshot.Mode
	// MayBeIdle is set if the port is one of a range, which a healthy backend need not have open.
	MayBeIdle bool
	// FromHost is set if From is also the source of this host's own packets to the backend.
	FromHost bool
}

// ConfirmationPaths lists the paths that test a member whose clients fail. A server may log a
// datagram that it cannot read, and limits its ICMP errors. So of the UDP paths it has only
// one, to the port that has refused a client. It is safe for concurrent use.
func (p *Plan) ConfirmationPaths(id uint32) (paths []ProbePath) {
	m := p.member(id)
	if m == nil {
		return nil
	}
	udpPort := m.Load.FailingUDPPort()
	for _, path := range p.ProbePaths(id) {
		switch {
		case path.Proto == packet.TCP:
			paths = append(paths, path)
		case path.Mode.IsNAT() && !path.MayBeIdle && udpPort != 0 && (path.VIP.Port() == udpPort || m.Port != 0):
			paths, udpPort = append(paths, path), 0
		}
	}
	return paths
}

// ProbePaths lists a path for each listener that leads to a member. It is safe
// for concurrent use.
func (p *Plan) ProbePaths(id uint32) (paths []ProbePath) {
	m := p.member(id)
	if m == nil || p.uses[m.Pool] == nil {
		return nil
	}
	hostSource, _ := p.Snapshot.Routes.Source(m.Addr)
	for _, key := range slices.Concat(p.uses[m.Pool].singlePorts, p.uses[m.Pool].ranges) {
		crosses := key.Addr.Is4() != m.Addr.Is4()
		if crosses && key.mode != snapshot.Tunnel {
			continue
		}
		vip := netip.AddrPortFrom(key.Addr, key.FirstPort)
		path := ProbePath{Proto: key.proto, From: hostSource, VIP: vip, ReplyFrom: vip, Backend: m.Addr, Mode: key.mode}
		path.MayBeIdle = key.FirstPort != key.LastPort && m.Port == 0
		if crosses {
			path.From = p.crossFamily.towards(m.Addr, p.Snapshot.Routes)
		}
		if key.mode == snapshot.FullNAT {
			path.From = p.fullNATSource(m.Addr, hostSource)
		}
		if key.mode.IsNAT() {
			path.ReplyFrom = netip.AddrPortFrom(m.Addr, cmp.Or(m.Port, key.FirstPort))
		}
		path.FromHost = path.From == hostSource
		if path.From.IsValid() {
			paths = append(paths, path)
		}
	}
	return paths
}

// fullNATSource returns the source of a fullnat probe, or none if all of the family's are withheld.
func (p *Plan) fullNATSource(backend, hostSource netip.Addr) netip.Addr {
	fallback := hostSource // for a retired listener, whose SNAT addresses may have left with it
	for _, addr := range p.snat {
		if addr.Is4() != backend.Is4() {
			continue
		}
		if !slices.Contains(p.withheld, addr) {
			return addr
		}
		fallback = netip.Addr{}
	}
	return fallback
}

// crossFamilySources are the host's own addresses on its dataplane subnets. A tunnel may carry
// IPv6 to an IPv4 backend, or the reverse. A probe through it is sent from one of these addresses,
// because the route to the backend gives no source in the probe's family.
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

// towards returns a source in the other family than the backend's, if possible on the link that
// leads to the backend.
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
