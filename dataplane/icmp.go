package dataplane

import (
	"cmp"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// minMTU4 is the lowest MTU that fwd accepts from a router. RFC 791 allows links of 68
// bytes, but then one forged report could cripple a whole tunnel.
const minMTU4 = 576

// forwardICMP takes an ICMP error to the sender of the packet that it quotes. So the
// error travels like a packet of the opposite direction.
func (p *Pipeline) forwardICMP(f *workerio.Frame) dropReason {
	quote := &p.quote
	if !f.IsICMPError() {
		return p.puntToKernel(f)
	}
	if ok := quote.ParseQuote(&f.Packet); !ok || quote.Src != f.Dst {
		return p.puntToKernel(f)
	}
	if quote.Class != packet.Segment {
		return p.handleTunnelICMP(f)
	}
	key := quote.Reverse()
	l := p.snap.Addresses.Listener(&key)
	f.From, f.Hash = conntrack.FromClient, p.flows.Hash(&key)
	if l == nil {
		f.From = conntrack.FromBackend
	} else if reason := p.checkICMPACL(f, l, key.Src); reason != noDrop {
		return reason
	}
	if flow, found := p.flows.Find(f.From, &key, f.Hash); found {
		return p.forwardICMPAndUnlock(&flow, f)
	}
	switch {
	case l == nil && key.DstPort >= snapshot.FirstProbePort && p.snap.Addresses.Find(quote.Dst).Endpoint == nil && p.snap.Addresses.Find(f.Dst).Own:
		return p.sendToProber(f)
	case l == nil:
		return p.handleTunnelICMP(f)
	}
	request := p.pickRequest(&key)
	l = cmp.Or(predecessorOf(l, &key, request), l)
	if l.Mode.IsNAT() {
		return dropNoFlow
	}
	id, ok := untrackedBackend(l, request)
	if !ok {
		return dropNoBackend
	}
	p.counters.events[eventErrorRelayed]++
	return p.sendDirect(f, l, id)
}

// forwardICMPAndUnlock sends an error along the flow that it quotes. An error neither
// prolongs nor ends a flow (RFC 5382, REQ-10; RFC 4787, REQ-12).
func (p *Pipeline) forwardICMPAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l, id := p.listener(flow), flow.Backend()
	p.counters.events[eventErrorRelayed]++
	if !flow.Translated() {
		flow.Unlock()
		return p.sendDirect(f, l, id)
	}
	p.countPortUnreachable(flow, f)
	to, edits := translatedTuple(flow, f.From), *flow.Edits()
	flow.Unlock()

	quoted := to.Reverse()
	if l.Mode == snapshot.NAT && f.From == conntrack.FromClient {
		to.Src = f.Src // only under nat can the backend make sense of a router's own address
	}
	return p.translate(f, l, &to, p.nextHop(f.From, f.Hash, id, to.Dst), edit{apply: func() {
		p.quote.Translate(&quoted)
		if l.ProxyProtocol && f.From == conntrack.FromBackend {
			p.hideProxyHeader(f, &edits)
		}
		if edits.Flags&isSpliced != 0 && f.From == conntrack.FromClient {
			p.quote.TCP().SetSeq(p.quote.TCP().Seq() - edits.SeqOffset) // the backend checks it
		}
	}})
}

// handleTunnelICMP learns a tunnel's MTU from an error about one of its packets, and
// tells the client if enough is quoted (RFC 2003, sections 4.1 and 5.1). The kernel
// gets the error too, in case it is about the host's own traffic.
func (p *Pipeline) handleTunnelICMP(f *workerio.Frame) dropReason {
	outer, inner := &p.quote, &p.inner
	endpoint := p.snap.Addresses.Find(outer.Dst).Endpoint
	mtu, tooBig := f.ReportedMTU()
	if !tooBig || endpoint == nil || endpoint.Source != outer.Src {
		return p.puntToKernel(f)
	}
	mtu = max(mtu, minMTU4)
	if !f.Is4() {
		mtu = max(mtu, packet.MinMTU6)
	}
	endpoint.Learn(mtu, p.now)
	if tunnel, ok := inner.ParseInner(outer); ok && !inner.MayFragment() {
		if l := p.snap.Addresses.Listener(&inner.Tuple); l != nil && l.Tunnel == tunnel {
			mtu -= tunnel.Overhead(outer.Dst)
			if !inner.Is4() {
				mtu = max(mtu, packet.MinMTU6)
			}
			p.sendICMPErrorAbout(inner, packet.TooBig, mtu)
		}
	}
	return p.puntToKernel(f)
}
