package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
)

// express is forward for a plain packet in the middle of a flow about which
// there is nothing to decide. For any other it changes nothing and returns false.
// A test holds it to the same bytes and counters as forward.
func (p *Pipeline) express(f *Frame, lookup *conntrack.Lookup) bool {
	flow, found := p.flows.Likely(lookup, &f.Tuple)
	if !found {
		return false
	}
	id := flow.Backend()
	l, b := p.snap.Listeners[flow.Service()], &p.snap.Backends[id]
	steady := flow.State() == conntrack.Confirmed ||
		flow.State() == conntrack.Established && f.TCP().Flags()&(packet.SYN|packet.FIN|packet.RST) == 0
	if !steady || !l.Express || b.Fate > snapshot.Draining || *flow.Notes()&(cached|spliced|copied) != 0 || flow.Expired(p.now) ||
		l.Gate != nil && p.denial(&flow) != none {
		flow.Unlock()
		return false
	}
	hop, size := &b.Hop, f.Len()
	if f.from == conntrack.FromBackend {
		p.scratch.hop = p.snap.Routes.Lookup(flow.Client().IP(), uint32(f.hash))
		hop = &p.scratch.hop
	}
	var ok bool
	switch l.Mode {
	case snapshot.DSR:
		ok = b.OnLink && size <= int(hop.MTU)
	case snapshot.Tunnel:
		ok = b.Endpoint != nil && b.Addr.Is4() && size+packet.IPIPOverhead <= b.Endpoint.MTU(int(hop.MTU), p.now) && f.PlainTTL() > 1
	default:
		ok = size <= int(hop.MTU) && f.PlainTTL() > 1
	}
	if !ok || hop.Reach != fib.Direct {
		flow.Unlock()
		return false
	}

	if f.Proto == packet.TCP {
		flow.TrackTCP(f.from, segmentOf(f))
	}
	flow.Refresh(p.now, &l.Timeouts)
	if p.cache != nil {
		p.warm(&flow, f)
	}
	if l.Mode.Translates() {
		f.TranslatePlain(flow.Rewrite4(f.from))
	} else if l.Mode == snapshot.Tunnel {
		f.WrapPlain(b.Endpoint.Source, b.Addr)
	}
	flow.Unlock()
	p.counters.packet(l.ID, id, f.from, size)

	link := &p.snap.Routes.Links[hop.Link]
	if link.VLAN == 0 {
		f.Start = f.FramePlain(&hop.MAC, &link.MAC)
	} else {
		f.Start = f.Frame(&hop.MAC, &link.MAC, link.VLAN)
	}
	if !p.out.Link(link.Port, f) {
		p.count(dropTXFull)
	}
	return true
}
