package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/transit"
)

// express is the common packet's whole way: a plain one, in the middle of a flow
// about which there is nothing to decide. For any other it changes nothing and
// returns false. A test holds it to the same bytes and counters as forward.
func (p *Pipeline) express(f *transit.Frame, lookup *conntrack.Lookup) bool {
	flow, found := p.flows.Likely(lookup, f.Plain)
	if !found {
		return false
	}
	h, from, id := f.Plain, lookup.From, flow.Backend()
	l, b := p.snap.Listeners[flow.Service()], &p.snap.Backends[id]
	exit := &b.Exit
	if from == conntrack.FromBackend {
		exit = p.exitTo(flow.Client(), lookup.Hash)
	}
	if !isSteady(&flow, h) || flow.Expired(p.now) || *flow.Notes()&(cached|spliced|copied) != 0 ||
		!l.Express || b.Fate > snapshot.Draining || l.Gate != nil && p.denial(&flow) != none {
		flow.Unlock()
		return false
	}

	size := h.Len()
	switch mtu := int(exit.MTU); {
	case l.Mode == snapshot.DSR && b.OnLink && size <= mtu:
		f.Start = f.Net - h.Frame(&exit.Header)
	case l.Mode.Translates() && h.TTL() > 1 && size <= mtu:
		h.Translate(flow.Rewrite4(from))
		f.Start = f.Net - h.Frame(&exit.Header)
	case l.Mode == snapshot.Tunnel && h.TTL() > 1 && b.Endpoint != nil && b.Addr.Is4() && size+packet.IPIPOverhead <= b.Endpoint.MTU(mtu, p.now):
		f.Start = f.Net - h.Wrap(b.Endpoint.Source, b.Addr, &exit.Header)
	default:
		flow.Unlock()
		return false
	}

	if flow.State() == conntrack.Established {
		tcp := h.TCP()
		flow.TrackTCP(from, conntrack.Segment{Flags: tcp.Flags(), Seq: tcp.Seq(), Next: h.Next(), Ack: tcp.Ack()})
	}
	flow.Refresh(p.now, &l.Timeouts)
	if p.cache != nil {
		p.warm(&flow, from, lookup.Hash)
	}
	flow.Unlock()
	p.counters.packet(l.ID, id, from, size)
	if !p.out.Link(exit.Port, f) {
		p.count(dropTXFull)
	}
	return true
}

// isSteady reports whether a packet leaves its flow in the state that it has.
func isSteady(flow *conntrack.Flow, h *packet.Plain) bool {
	state := flow.State()
	return state == conntrack.Confirmed || state == conntrack.Established && h.Flags()&(packet.SYN|packet.FIN|packet.RST) == 0
}

func (p *Pipeline) exitTo(client packet.Addr, hash uint64) *snapshot.Exit {
	hop := p.snap.Routes.Lookup(client.IP(), uint32(hash))
	p.scratch.exit.Set(p.snap.Routes, &hop)
	return &p.scratch.exit
}
