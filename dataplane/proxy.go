package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/packet"
)

// followProxied is follow for a flow whose backend expects a PROXY header.
//
// For TCP, the SYN's sequence number is moved back by the header's size, and
// the header fills the gap. From then on both ends count alike, so no later
// sequence number or SACK block needs translating.
func (p *Pipeline) followProxied(flow *conntrack.Flow, f *Frame) drop {
	l, id := p.snap.Listeners[flow.Service()], flow.Backend()
	to := rewriteOf(flow, f.from)
	hop := p.hopOf(f.from, f.hash, id, to.Dst)
	p.counters.packet(l.ID, id, f.from, f.Len())
	if f.Proto == packet.UDP || f.from == conntrack.FromBackend {
		if f.Proto == packet.TCP {
			p.acknowledgePreface(flow, f)
		}
		p.track(flow, f, l)
		flow.Unlock()
		if f.from == conntrack.FromClient {
			return p.translateProxied(f, &to, hop)
		}
		return p.translate(f, l, &to, hop)
	}

	edits, size, state := flow.Edits(), uint32(f.ProxySize()), flow.State()
	opens := f.TCP().Opens() && state <= conntrack.SynReceived
	if opens {
		f.DropPayload() // Fast Open's data would come before the header; the client repeats it
		edits.PrefaceEnd, edits.PrefacePending = f.TCP().Next(), true
	}
	_, sentBefore := flow.Sequences()
	p.track(flow, f, l)
	_, sent := flow.Sequences()
	pending, end, connected := edits.PrefacePending, edits.PrefaceEnd, flow.State() > conntrack.SynReceived
	flow.Unlock()

	switch h := f.TCP(); {
	case opens || pending && h.Flags()&packet.RST != 0 && h.Seq() == end && state == conntrack.SynReceived:
		h.SetSeq(h.Seq() - size)
	case !pending || !connected || h.Flags()&(packet.SYN|packet.RST) != 0:
	case state == conntrack.SynReceived || sent == sentBefore:
		// The header goes with the handshake's end and with whatever the client
		// repeats, so the two ends' own timers make up for its loss.
		header := &p.scratch.own
		header.BuildLike(&f.Packet, packet.ACK|packet.PSH, end-size, f.ProxyHeader(&p.scratch.preface))
		header.Translate(&to)
		if header.TTL() > 1 {
			header.DecrementTTL()
		}
		p.originateTo(header, l, id)
		if h.Next() == h.Seq() {
			// Were this bare ACK to arrive without the header, the backend would
			// stop repeating its SYN-ACK and wait for ever.
			return none
		}
	}
	return p.translate(f, l, &to, hop)
}

// acknowledgePreface keeps the header out of the client's sight.
func (p *Pipeline) acknowledgePreface(flow *conntrack.Flow, f *Frame) {
	const plausible = 1 << 24
	h, edits := f.TCP(), flow.Edits()
	if !edits.PrefacePending || h.Flags()&packet.ACK == 0 {
		return
	}
	if h.Ack()-edits.PrefaceEnd < plausible && h.Flags()&packet.SYN == 0 {
		edits.PrefacePending = false
		p.census.noteChange(flow.Slot())
	} else if edits.PrefaceEnd-h.Ack() <= uint32(f.ProxySize()) {
		h.SetAck(edits.PrefaceEnd)
	}
}

// translateProxied is translate for a client's datagram. Each one gets the header.
func (p *Pipeline) translateProxied(f *Frame, to *packet.Tuple, hop fib.Hop) drop {
	w, header := p.wayBy(hop, to.Dst), f.ProxyHeader(&p.scratch.preface)
	if f.Len()+len(header) > packet.MaxSize {
		return dropTooBig
	}
	if reason := p.passHop(f, w.mtu-len(header)); reason != none {
		return reason
	}
	f.Translate(to)
	f.PrependPayload(header)
	f.fragmentID = 0
	return p.send(f, &w)
}

// hidePreface makes an error from the backend's side fit what the client sent.
func (p *Pipeline) hidePreface(f *Frame, edits *conntrack.Edits) {
	quote := &p.scratch.quote
	size := quote.ProxySize()
	if quote.Proto == packet.TCP {
		if h := quote.TCP(); edits.PrefacePending && h.Seq() == edits.PrefaceEnd-uint32(size)-1 {
			h.SetSeq(edits.PrefaceEnd - 1)
		}
	} else if mtu, tooBig := f.ReportedMTU(); tooBig && mtu > minMTU4 {
		f.SetReportedMTU(mtu - size)
	}
}
