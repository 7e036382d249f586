package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// minMTU4 is the least that a router's report is believed for. RFC 791 allows
// links of 68 bytes, but one forged report would then cripple a whole tunnel.
const minMTU4 = 576

// forwardICMP takes an ICMP error to whoever sent the packet that it quotes. The
// error travels like a packet of the quoted one's opposite direction.
func (p *Pipeline) forwardICMP(f *workerio.Frame) dropReason {
	quote := &p.scratch.quote
	if !f.IsError() || !quote.ParseQuote(&f.Packet) || quote.Src != f.Dst {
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
	case l.Mode.Translates():
		return dropNoFlow
	}
	id, ok := l.Picker.Hashed(p.pickRequest(&key))
	if !ok {
		return dropNoBackend
	}
	p.counters.events[eventErrorRelayed]++
	return p.sendDirect(f, l, id)
}

// forwardICMPAndUnlock sends an error the way of its flow, and unlocks the flow. An
// error neither prolongs nor ends a flow (RFC 5382, REQ-10; RFC 4787, REQ-12).
func (p *Pipeline) forwardICMPAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l, id := p.snap.Listeners[flow.Service()], flow.Backend()
	p.counters.events[eventErrorRelayed]++
	if !flow.Translated() {
		flow.Unlock()
		return p.sendDirect(f, l, id)
	}
	to, edits := translatedTuple(flow, f.From), *flow.Edits()
	flow.Unlock()

	w := translatedWay(p.nextHop(f.From, f.Hash, id, to.Dst), &to)
	if reason := p.checkTTLAndMTU(f, w.mtu); reason != noDrop {
		return reason
	}
	quoted := to.Reverse()
	p.scratch.quote.Translate(&quoted)
	if l.ProxyProtocol && f.From == conntrack.FromBackend {
		p.hideProxyHeader(f, &edits)
	}
	if quote := &p.scratch.quote; edits.Flags&isSpliced != 0 && f.From == conntrack.FromClient {
		quote.TCP().SetSeq(quote.TCP().Seq() - edits.Offset) // the backend checks it
	}
	// Only under nat can the backend make sense of a router's own address.
	sender := to.Src
	if l.Mode == snapshot.NAT && f.From == conntrack.FromClient {
		sender = f.Src
	}
	f.Readdress(sender, to.Dst)
	return p.send(f, &w)
}

// handleTunnelICMP learns a tunnel's MTU from an error about one of its packets, and
// tells the client if enough is quoted (RFC 2003, sections 4.1 and 5.1). The kernel
// gets the error too, in case it is about the host's own traffic.
func (p *Pipeline) handleTunnelICMP(f *workerio.Frame) dropReason {
	outer, inner := &p.scratch.quote, &p.scratch.inner
	endpoint := p.snap.Addresses.Find(outer.Dst).Endpoint
	mtu, tooBig := f.ReportedMTU()
	if !tooBig || endpoint == nil || endpoint.Source != outer.Src {
		return p.puntToKernel(f)
	}
	if mtu = max(mtu, minMTU4); !f.Is4() {
		mtu = max(mtu, packet.MinMTU6)
	}
	endpoint.Learn(mtu, p.now)
	if tunnel, ok := inner.ParseInner(outer); ok && !inner.MayFragment() {
		if l := p.snap.Addresses.Listener(&inner.Tuple); l != nil && l.Tunnel == tunnel {
			if mtu -= tunnel.Overhead(outer.Dst); !inner.Is4() {
				mtu = max(mtu, packet.MinMTU6)
			}
			p.sendICMPErrorAbout(inner, packet.TooBig, mtu)
		}
	}
	return p.puntToKernel(f)
}
