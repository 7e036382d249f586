package dataplane

import (
	"slices"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// QUIC routing works through the flow table. A packet's connection ID chooses the
// backend of a new flow, and ends a flow that leads to another backend. So a client
// that changes its address is translated, counted and drained like any other.

// quicServers returns the backends that a datagram's connection ID names. opening is
// set if the datagram may begin a connection: the client then made the ID up, and a
// match may be chance.
func (t *tracker) quicServers(l *snapshot.Listener, f *workerio.Frame) (servers []uint32, opening bool) {
	cid, opening := quiclb.DestinationID(f.Payload())
	if id, ok := l.QUIC.Decoder.Decode(cid, &t.quicScratch); ok {
		servers = l.QUIC.Servers[id]
	}
	return servers, opening
}

// bestQUICBackend chooses the healthiest of the backends that share a server ID. A
// server may have an address in each family, and earlier ones that still drain.
func (t *tracker) bestQUICBackend(servers []uint32, l *snapshot.Listener, f *workerio.Frame) (id uint32, ok bool) {
	best := snapshot.Ended
	for _, server := range servers {
		b := &t.snap.Backends[server]
		if b.State < best && (l.Mode == snapshot.Tunnel || b.Addr.Is4() == f.Is4()) {
			id, best = server, b.State
		}
	}
	return id, best != snapshot.Ended
}

// quicBackend returns the backend that a packet without a flow names, if its listener
// routes by connection ID. A draining or failing backend keeps its connections, but
// gets no new one.
func (t *tracker) quicBackend(f *workerio.Frame) (uint32, bool) {
	if f.Listener.QUIC == nil {
		return 0, false
	}
	servers, opening := t.quicServers(f.Listener, f)
	id, ok := t.bestQUICBackend(servers, f.Listener, f)
	return id, ok && (!opening || t.snap.Backends[id].State == snapshot.Serving)
}

// isStaleQUIC is isStale for a client's datagram on a listener that routes by
// connection ID. A new connection joins the flow that has its port. If it went to
// another backend, the two connections would take the flow from each other with every
// packet.
func (t *tracker) isStaleQUIC(flow *conntrack.Flow, l *snapshot.Listener, f *workerio.Frame) bool {
	failing := t.backend(flow).State == snapshot.Failing
	servers, opening := t.quicServers(l, f)
	if opening {
		return failing
	}
	if slices.Contains(servers, flow.Backend()) {
		return false
	}
	_, elsewhere := t.bestQUICBackend(servers, l, f)
	return elsewhere || failing
}
