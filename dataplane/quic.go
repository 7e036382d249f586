package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A connection ID steers through the flow table: it chooses the backend of a
// new flow, and ends a flow that leads elsewhere. So a client's new address is
// translated, counted and drained like any other flow.

// quicServers returns the backends that a client's datagram names. opening is
// set if the datagram may begin a connection, so that the name may be chance.
func (p *Pipeline) quicServers(l *snapshot.Listener, f *workerio.Frame) (servers []quiclb.Server, opening bool) {
	cid, opening := quiclb.Destination(f.Payload())
	if id, ok := l.QUIC.Decoder.Decode(cid, &p.scratch.quic); ok {
		servers = l.QUIC.Servers.Find(id)
	}
	return servers, opening
}

// bestQUICBackend chooses among a server's addresses: one of each family, and those that
// it has given up.
func (p *Pipeline) bestQUICBackend(servers []quiclb.Server, l *snapshot.Listener, f *workerio.Frame) (id uint32, ok bool) {
	best := snapshot.Ended
	for _, s := range servers {
		b := &p.snap.Backends[s.Backend]
		if b.State < best && (l.Mode == snapshot.Tunnel || b.Addr.Is4() == f.Is4()) {
			id, best = s.Backend, b.State
		}
	}
	return id, best != snapshot.Ended
}

// quicBackend is the backend for a packet without a flow, if its listener
// routes by connection ID and the packet has one. A backend that is draining or
// failing keeps its connections, but gets no new one.
func (p *Pipeline) quicBackend(f *workerio.Frame) (uint32, bool) {
	if f.Listener.QUIC == nil {
		return 0, false
	}
	servers, opening := p.quicServers(f.Listener, f)
	id, ok := p.bestQUICBackend(servers, f.Listener, f)
	return id, ok && (!opening || p.snap.Backends[id].State == snapshot.Serving)
}

// isStaleQUIC is outlived for a client's datagram if its flow's listener routes
// by connection ID. A connection that opens joins the flow of its port: were it to
// go elsewhere, the two would take the flow from each other with every packet.
func (p *Pipeline) isStaleQUIC(flow *conntrack.Flow, l *snapshot.Listener, f *workerio.Frame) bool {
	failing := p.snap.Backends[flow.Backend()].State == snapshot.Failing
	servers, opening := p.quicServers(l, f)
	if opening {
		return failing
	}
	for _, s := range servers {
		if s.Backend == flow.Backend() {
			return false
		}
	}
	_, elsewhere := p.bestQUICBackend(servers, l, f)
	return elsewhere || failing
}
