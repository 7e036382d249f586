package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// egress is how a rewritten packet leaves.
type egress struct {
	hop        fib.Hop
	dst        packet.Addr // what the packet is routed to: under DSR, not its own destination
	mtu        int         // for the packet as it is, before any tunnel header
	translated bool
	punt       bool // the kernel receives it, as if XDP had never taken it
	// Set for a tunnel: the listener says which kind, and the endpoint from where.
	tunnel   *snapshot.Listener
	endpoint *snapshot.TunnelEndpoint
}

func egressVia(hop fib.Hop, dst packet.Addr) egress {
	return egress{hop: hop, dst: dst, mtu: int(hop.MTU)}
}

// nextHop is the next hop of a translated flow's packet.
func (v *view) nextHop(from conntrack.Direction, hash uint64, backend uint32, dst packet.Addr) fib.Hop {
	if from == conntrack.FromClient {
		return v.backendHop(&v.snap.Backends[backend], hash)
	}
	return v.snap.Routes.Lookup(dst.IP(), uint32(hash))
}

// backendHop spreads a backend's flows over the equal next hops of its route.
func (v *view) backendHop(b *snapshot.Backend, hash uint64) fib.Hop {
	if b.Multipath {
		return v.snap.Routes.Lookup(b.Addr.IP(), uint32(hash))
	}
	return b.Hop
}

// backendEgress is how a flow's packets reach its backend. It returns false if they
// cannot.
func (v *view) backendEgress(l *snapshot.Listener, id uint32, hash uint64) (egress, bool) {
	b := &v.snap.Backends[id]
	w := egressVia(v.backendHop(b, hash), b.Addr)
	if l.Mode != snapshot.Tunnel {
		// DSR needs the backend on the link: a router would send the packet back to the VIP.
		return w, l.Mode != snapshot.DSR || b.OnLink
	}
	if b.Endpoint == nil {
		return w, false
	}
	w.tunnel, w.endpoint = l, b.Endpoint
	w.mtu = b.Endpoint.MTU(w.mtu, v.now) - l.Tunnel.Overhead(b.Addr)
	return w, true
}
