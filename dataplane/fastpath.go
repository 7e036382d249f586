package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// fastPath is the common packet's whole way: a plain one, in the middle of a flow
// about which there is nothing to decide. For any other it changes nothing and
// returns false. A test holds it to the same bytes and counters as forward.
func (p *Pipeline) fastPath(f *workerio.Frame, lookup *conntrack.Lookup) bool {
	flow, found := p.flows.FindPrefetched(lookup, f.Plain)
	if !found {
		return false
	}
	h, l := f.Plain, p.snap.Listeners[flow.Service()]
	if !isSteady(&flow, h) || flow.Expired(p.now) || *flow.Notes()&(cached|spliced|replica) != 0 || !l.FastPath ||
		p.snap.Backends[flow.Backend()].State > snapshot.Draining || l.Gate != nil && p.aclDrop(&flow) != noDrop {
		flow.Unlock()
		return false
	}
	if f.From, f.Hash = lookup.From, lookup.Hash; flow.State() == conntrack.Established {
		tcp := h.TCP()
		flow.TrackTCP(f.From, conntrack.Segment{Flags: tcp.Flags(), Seq: tcp.Seq(), Next: h.Next(), Ack: tcp.Ack()})
	}
	flow.Refresh(p.now, &l.Timeouts)
	if p.cache != nil {
		p.maybeOffload(&flow, f.From, f.Hash)
	}
	if !p.sendPlainAndUnlock(&flow, f, l) {
		f.TakePlain(h)
		p.countDrop(p.sendAndUnlock(&flow, f, l))
	}
	return true
}

// sendPlainAndUnlock is deliver for a plain packet that needs only new headers. For
// any other it changes nothing and returns false.
func (p *Pipeline) sendPlainAndUnlock(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) bool {
	h, id := f.Plain, flow.Backend()
	b, size := &p.snap.Backends[id], h.Len()
	adjacency := &b.Adjacency
	if f.From == conntrack.FromBackend {
		adjacency = p.adjacencyTo(flow.Client(), f.Hash)
	} else if b.Multipath {
		adjacency = p.adjacencyTo(b.Addr, f.Hash)
	}
	switch mtu := int(adjacency.MTU); {
	case l.Mode == snapshot.DSR && b.OnLink && size <= mtu:
		f.Start = f.Net - h.Frame(&adjacency.Header)
	case l.Mode.Translates() && h.TTL() > 1 && size <= mtu:
		h.Translate(flow.Rewrite4(f.From))
		f.Start = f.Net - h.Frame(&adjacency.Header)
	case l.Mode == snapshot.Tunnel && h.TTL() > 1 && b.Endpoint != nil && b.Addr.Is4() && size+packet.IPIPOverhead <= b.Endpoint.MTU(mtu, p.now):
		f.Start = f.Net - h.Wrap(b.Endpoint.Source, b.Addr, &adjacency.Header)
	default:
		return false
	}
	flow.Unlock()
	p.counters.addPacket(l.ID, id, f.From, size)
	if !p.out.Link(adjacency.Port, f) {
		p.countDrop(dropTXFull)
	}
	return true
}

// isSteady reports whether a packet leaves its flow in the state that it has.
func isSteady(flow *conntrack.Flow, h *packet.Plain) bool {
	state := flow.State()
	return state == conntrack.Confirmed || state == conntrack.Established && h.Flags()&(packet.SYN|packet.FIN|packet.RST) == 0
}

func (p *Pipeline) adjacencyTo(dst packet.Addr, hash uint64) *snapshot.Adjacency {
	hop := p.snap.Routes.Lookup(dst.IP(), uint32(hash))
	p.scratch.adjacency.Set(p.snap.Routes, &hop)
	return &p.scratch.adjacency
}
