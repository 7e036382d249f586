package dataplane

import (
	"math"
	"math/rand/v2"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// egress is how a rewritten packet leaves.
type egress struct {
	hop        fib.Hop
	dst        packet.Addr
	mtu        int // for the packet as it is, before any tunnel
	translated bool
	punt       bool // into the kernel, as if it had never been taken
	// For a tunnel: which kind, and from where.
	tunnel   *snapshot.Listener
	endpoint *snapshot.TunnelEndpoint
}

func (p *Pipeline) wayBy(hop fib.Hop, towards packet.Addr) egress {
	return egress{hop: hop, dst: towards, mtu: int(hop.MTU)}
}

// translatedWay is wayBy for a packet that gets a new tuple.
func translatedWay(hop fib.Hop, to *packet.Tuple) egress {
	return egress{hop: hop, dst: to.Dst, mtu: int(hop.MTU), translated: true}
}

// nextHop is the next hop of a translated flow's packet.
func (p *Pipeline) nextHop(from conntrack.Direction, hash uint64, backend uint32, dst packet.Addr) fib.Hop {
	if from == conntrack.FromClient {
		return p.backendHop(&p.snap.Backends[backend], hash)
	}
	return p.snap.Routes.Lookup(dst.IP(), uint32(hash))
}

// backendHop spreads a backend's flows over the equal next hops of its route.
func (p *Pipeline) backendHop(b *snapshot.Backend, hash uint64) fib.Hop {
	if b.Multipath {
		return p.snap.Routes.Lookup(b.Addr.IP(), uint32(hash))
	}
	return b.Hop
}

// translate routes a packet of a NAT flow on, with a new tuple.
func (p *Pipeline) translate(f *workerio.Frame, l *snapshot.Listener, to *packet.Tuple, hop fib.Hop) dropReason {
	w := translatedWay(hop, to)
	if reason := p.checkTTLAndMTU(f, w.mtu); reason != noDrop {
		return reason
	}
	clampMSS(f, l)
	f.Translate(to)
	return p.send(f, &w)
}

// sendDirect sends a packet, unchanged, to a backend that holds the VIP.
func (p *Pipeline) sendDirect(f *workerio.Frame, l *snapshot.Listener, id uint32) dropReason {
	w, ok := p.backendEgress(l, id, f.Hash)
	var reason dropReason
	switch {
	case !ok:
		return dropNoRoute
	case w.tunnel != nil:
		reason = p.checkTTLAndMTU(f, w.mtu)
	case f.Len() > w.mtu:
		reason = p.checkMTU(f, w.mtu)
	}
	if reason != noDrop {
		return reason
	}
	clampMSS(f, l)
	return p.send(f, &w)
}

// backendEgress is how the packets of a listener's flow reach a backend, if they can.
func (p *Pipeline) backendEgress(l *snapshot.Listener, id uint32, hash uint64) (egress, bool) {
	b := &p.snap.Backends[id]
	w := p.wayBy(p.backendHop(b, hash), b.Addr)
	if l.Mode != snapshot.Tunnel {
		// A router would send a packet for the VIP straight back.
		return w, l.Mode != snapshot.DSR || b.OnLink
	}
	if b.Endpoint == nil {
		return w, false
	}
	w.tunnel, w.endpoint = l, b.Endpoint
	w.mtu = b.Endpoint.MTU(w.mtu, p.now) - l.Tunnel.Overhead(b.Addr)
	return w, true
}

// needsMSSClamp reports whether a packet may name a segment size that the listener limits.
func needsMSSClamp(f *workerio.Frame, l *snapshot.Listener) bool {
	return l.MaxMSS != 0 && carriesSYN(f)
}

func clampMSS(f *workerio.Frame, l *snapshot.Listener) {
	if needsMSSClamp(f, l) {
		f.TCP().ClampMSS(l.MaxMSS)
	}
}

// checkTTLAndMTU does a router's checks, and counts the hop. It comes before any
// rewriting, so that an error quotes the packet as its sender knows it.
func (p *Pipeline) checkTTLAndMTU(f *workerio.Frame, mtu int) dropReason {
	if f.TTL() <= 1 {
		p.sendICMPError(f, packet.TimeExceeded, 0)
		return dropTTL
	}
	if f.Len() > mtu {
		if reason := p.checkMTU(f, mtu); reason != noDrop {
			return reason
		}
	}
	f.DecrementTTL()
	return noDrop
}

// checkMTU answers a packet that is longer than the MTU with "too big",
// unless it may go in fragments.
func (p *Pipeline) checkMTU(f *workerio.Frame, mtu int) dropReason {
	size := f.Len()
	if f.FragmentSize != 0 {
		size = f.FragmentSize
	}
	if !f.Is4() {
		// No sender goes below this, so a tunnel must carry it somehow.
		mtu = max(mtu, packet.MinMTU6)
	}
	if size <= mtu || f.MayFragment() {
		return noDrop
	}
	p.sendICMPError(f, packet.TooBig, mtu)
	return dropTooBig
}

// send transmits a finished packet, in fragments if need be.
func (p *Pipeline) send(f *workerio.Frame, w *egress) dropReason {
	if f.Len() <= w.mtu && f.FragmentSize == 0 {
		return p.transmit(f, w)
	}
	limit, id := w.mtu, fragmentID(f, w)
	if f.FragmentSize != 0 {
		limit = min(limit, f.FragmentSize)
	}
	p.counters.events[eventFragmented]++
	piece := &p.scratch.fragment
	for offset := 0; ; {
		next, ok := piece.CutFragment(&f.Packet, offset, limit, id)
		if !ok {
			return dropTooBig
		}
		piece.Hash = f.Hash
		if reason := p.transmit(piece, w); reason != noDrop || next == 0 {
			return reason
		}
		offset = next
	}
}

// fragmentID is the sender's own where it chose one (RFC 791, section 3.2),
// unless another sender's could clash with that after translation.
func fragmentID(f *workerio.Frame, w *egress) uint32 {
	id, mask := f.FragmentID, uint32(math.MaxUint32)
	if f.Is4() {
		id, mask = uint32(f.ID4()), math.MaxUint16
	}
	if w.translated {
		id = 0
	}
	for id == 0 { // the kernel would renumber each fragment of ID 0
		id = rand.Uint32() & mask
	}
	return id
}

func entropyOf(hash uint64) uint32 { return uint32(hash >> 16) }

// transmit adds the outer headers and hands the packet to the output.
func (p *Pipeline) transmit(f *workerio.Frame, w *egress) dropReason {
	if w.punt {
		return p.reinject(f)
	} else if w.tunnel != nil {
		f.Encapsulate(w.tunnel.Tunnel, w.endpoint.Source, w.dst, w.tunnel.GUEPort, entropyOf(f.Hash))
	}
	switch w.hop.Reach {
	case fib.Direct:
		link := &p.snap.Routes.Links[w.hop.Link]
		f.Start = f.Frame(&w.hop.MAC, &link.MAC, link.VLAN)
		if !p.out.Link(link.Port, f) {
			return dropTXFull
		}
		return noDrop
	case fib.ViaKernel:
		return p.sendViaKernel(f, w.dst)
	}
	return dropNoRoute
}

// sendViaKernel has the kernel send a finished packet. What it would deliver to this
// host instead would arrive on lo, which firewalls trust.
func (p *Pipeline) sendViaKernel(f *workerio.Frame, towards packet.Addr) dropReason {
	if p.snap.Routes.Delivers(towards.IP()) {
		return dropMartian
	}
	return p.countKernel(p.out.Kernel(f.IP(), towards))
}

func (p *Pipeline) countKernel(taken bool) dropReason {
	if !taken {
		return dropKernelRefused
	}
	p.counters.events[eventViaKernel]++
	return noDrop
}
