package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// fastPath forwards the most common packet: a plain one in the middle of a flow
// that needs only new headers. For any other it changes nothing and returns false.
// A test holds it to the same bytes and counters as forward.
func (p *Pipeline) fastPath(f *workerio.Frame, lookup *conntrack.Lookup) (handled bool) {
	flow, found := p.flows.FindPrefetched(lookup, f.Plain)
	if !found {
		return false
	}
	l, b, isTCP := p.listener(&flow), p.backend(&flow), flow.State() == conntrack.Established
	// A cached flow's timer and a replica's owner must be brought up to date first.
	if !isSteady(&flow) || isTCP && f.Plain.TCP().Flags()&stateChanging != 0 || hasFlag(&flow, cached|replica) || flow.Expired(p.now) ||
		!isFeatureless(&flow, l, b) && !p.canShortcut(&flow, lookup.From) {
		flow.Unlock()
		return false
	}
	f.From, f.Hash = lookup.From, lookup.Hash
	if isTCP {
		tcp := f.Plain.TCP()
		flow.TrackTCP(f.From, conntrack.Segment{Flags: tcp.Flags(), Seq: tcp.Seq(), Next: f.PlainNextSeq(tcp), Ack: tcp.Ack()})
	}
	flow.Refresh(p.now, &l.Timeouts)
	if p.offloader.cache != nil {
		p.offloader.maybeOffload(&flow, f.From, f.Hash)
	}
	if reason := p.sendPlainAndUnlock(&flow, f, l, b); reason != noDrop {
		p.countDrop(reason)
	}
	return true
}

// sendPlainAndUnlock is sendAndUnlock for a plain packet.
func (s *sender) sendPlainAndUnlock(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener, b *snapshot.Backend) dropReason {
	adjacency := s.rewritePlain(flow, f, l, b)
	if adjacency == nil {
		f.FinishPlain(f.Plain)
		return s.sendAndUnlock(flow, f, l)
	}
	s.counters.addPacket(l.ID, flow.Backend(), f.From, f.Len())
	flow.Unlock()
	return s.sendRewritten(f, adjacency)
}

func (s *sender) sendRewritten(f *workerio.Frame, adjacency *snapshot.Adjacency) dropReason {
	if !s.out.Link(adjacency.Port, f) {
		return dropTXFull
	}
	return noDrop
}

// rewritePlain gives a plain packet its new headers in a few wide stores, or else returns nil. Only
// the NAT modes need the flow.
func (s *sender) rewritePlain(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener, b *snapshot.Backend) *snapshot.Adjacency {
	adjacency := &b.Adjacency
	if f.From == conntrack.FromBackend {
		adjacency = s.adjacencyTo(flow.Client(), f.Hash)
	} else if b.Multipath {
		adjacency = s.adjacencyTo(b.Addr, f.Hash)
	}
	switch h, size, mtu := f.Plain, f.Len(), int(adjacency.MTU); {
	case l.Mode == snapshot.DSR && b.OnLink && size <= mtu:
		f.Start = f.Net - h.ReplaceEthernet(&adjacency.Header)
	case l.Mode.IsNAT() && h.TTL() > 1 && size <= mtu:
		if h.Is4() {
			h.Translate4(flow.Rewrite4(f.From))
		} else {
			h.Translate6(flow.Rewrite6(f.From))
		}
		f.Start = f.Net - h.ReplaceEthernet(&adjacency.Header)
	case l.Tunnel == packet.IPIP && h.Is4() && h.TTL() > 1 && b.Endpoint != nil && b.Addr.Is4() && size+packet.IPIPOverhead <= b.Endpoint.MTU(mtu, s.now):
		f.Start = f.Net - h.EncapsulateIPIP(b.Endpoint.Source, b.Addr, &adjacency.Header)
	case l.Mode == snapshot.Tunnel && h.TTL() > 1 && b.Endpoint != nil && size+l.Tunnel.Overhead(b.Addr) <= b.Endpoint.MTU(mtu, s.now):
		f.Start = f.EncapsulatePlain(h, l.Tunnel, &b.Endpoint.Source, &b.Addr, l.GUEPort, entropyOf(f.Hash), &adjacency.Header)
	default:
		return nil
	}
	return adjacency
}

func (s *sender) adjacencyTo(dst packet.Addr, hash uint64) *snapshot.Adjacency {
	hop := s.snap.Routes.Lookup(dst.IP(), uint32(hash))
	s.adjacency.Set(s.snap.Routes, &hop)
	return &s.adjacency
}
