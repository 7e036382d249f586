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

// icmp takes an ICMP error to whoever sent the packet that it quotes. The
// error travels like a packet of the quoted one's opposite direction.
func (p *Pipeline) icmp(f *workerio.Frame) drop {
	quote := &p.scratch.quote
	if !f.IsError() || !quote.ParseQuote(&f.Packet) || quote.Src != f.Dst {
		return p.handBack(f)
	}
	if quote.Class != packet.Segment {
		return p.tunnelError(f)
	}
	key := quote.Reverse()
	l := p.snap.Addresses.Listener(&key)
	f.From, f.Hash = conntrack.FromClient, p.flows.Hash(&key)
	if l == nil {
		f.From = conntrack.FromBackend
	} else if reason := p.admitError(f, l, key.Src); reason != none {
		return reason
	}
	if flow, found := p.flows.Find(f.From, &key, f.Hash); found {
		return p.followError(&flow, f)
	}
	switch {
	case l == nil && key.DstPort >= snapshot.FirstProbePort && p.snap.Addresses.Find(quote.Dst).Endpoint == nil && p.snap.Addresses.Find(f.Dst).Own:
		return p.toProber(f)
	case l == nil:
		return p.tunnelError(f)
	case l.Mode.Translates():
		return dropNoFlow
	}
	id, ok := l.Picker.Hashed(p.request(&key))
	if !ok {
		return dropNoBackend
	}
	p.counters.events[eventErrorRelayed]++
	return p.toBackend(f, l, id)
}

// followError sends an error the way of its flow, and unlocks the flow. An
// error neither prolongs nor ends a flow (RFC 5382, REQ-10; RFC 4787, REQ-12).
func (p *Pipeline) followError(flow *conntrack.Flow, f *workerio.Frame) drop {
	l, id := p.snap.Listeners[flow.Service()], flow.Backend()
	p.counters.events[eventErrorRelayed]++
	if !flow.Translated() {
		flow.Unlock()
		return p.toBackend(f, l, id)
	}
	to, edits := rewriteOf(flow, f.From), *flow.Edits()
	flow.Unlock()

	w := translatedWay(p.hopOf(f.From, f.Hash, id, to.Dst), &to)
	if reason := p.passHop(f, w.mtu); reason != none {
		return reason
	}
	quoted := to.Reverse()
	p.scratch.quote.Translate(&quoted)
	if l.ProxyProtocol && f.From == conntrack.FromBackend {
		p.hidePreface(f, &edits)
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

// tunnelError learns a tunnel's MTU from an error about one of its packets, and
// tells the client if enough is quoted (RFC 2003, sections 4.1 and 5.1). The kernel
// gets the error too, in case it is about the host's own traffic.
func (p *Pipeline) tunnelError(f *workerio.Frame) drop {
	outer, inner := &p.scratch.quote, &p.scratch.inner
	endpoint := p.snap.Addresses.Find(outer.Dst).Endpoint
	mtu, tooBig := f.ReportedMTU()
	if !tooBig || endpoint == nil || endpoint.Source != outer.Src {
		return p.handBack(f)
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
			p.complainOf(inner, packet.TooBig, mtu)
		}
	}
	return p.handBack(f)
}
