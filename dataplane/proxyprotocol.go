package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// forwardProxiedAndUnlock is follow for a flow whose backend expects a PROXY header.
//
// For TCP, the SYN's sequence number is moved back by the header's size, and
// the header fills the gap. From then on both ends count alike, so no later
// sequence number or SACK block needs translating.
func (p *Pipeline) forwardProxiedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if f.Proto == packet.TCP && f.From == conntrack.FromClient && f.TCP().Flags()&packet.SYN != 0 {
		switch state := flow.State(); {
		case state > conntrack.SynReceived || !f.TCP().Opens():
			return p.probeConnAndUnlock(flow, f)
		case state != conntrack.Fresh && f.TCP().Seq()+1 != flow.Edits().ProxyHeaderEnd:
			// The backend may have either SYN, so this one needs a port of its own.
			p.removeAndUnlock(flow)
			return p.forwardNew(f)
		}
	}
	l, id := p.snap.Listeners[flow.Service()], flow.Backend()
	to := translatedTuple(flow, f.From)
	hop := p.nextHop(f.From, f.Hash, id, to.Dst)
	p.counters.addPacket(l.ID, id, f.From, f.Len())
	if f.Proto == packet.UDP || f.From == conntrack.FromBackend {
		if f.Proto == packet.TCP {
			p.trackProxyHeaderAck(flow, f)
		}
		p.track(flow, f, l)
		flow.Unlock()
		if f.From == conntrack.FromClient {
			return p.translateProxied(f, &to, hop)
		}
		return p.translate(f, l, &to, hop)
	}

	edits, size, state := flow.Edits(), uint32(packet.ProxySize(&f.Tuple)), flow.State()
	opens := f.TCP().Opens()
	if opens {
		f.DropPayload() // Fast Open's data would come before the header; the client repeats it
		edits.ProxyHeaderEnd, edits.ProxyHeaderPending = f.TCP().Next(), true
	} else if edits.ProxyHeaderPending && edits.ProxyHeaderEnd-1-f.TCP().Seq() < size+packet.MaxSize {
		f.DropPayload() // the backend could take it for the header
	}
	_, sentBefore := flow.Sequences()
	p.track(flow, f, l)
	_, sent := flow.Sequences()
	pending, end, connected := edits.ProxyHeaderPending, edits.ProxyHeaderEnd, flow.State() > conntrack.SynReceived
	flow.Unlock()

	switch h := f.TCP(); {
	case opens || pending && h.Flags()&packet.RST != 0 && h.Seq() == end && state == conntrack.SynReceived:
		return p.translateMovedBack(f, l, &to, hop, size)
	case !pending || !connected || h.Flags()&(packet.SYN|packet.RST) != 0:
	case state == conntrack.SynReceived || sent == sentBefore:
		// The header goes with the handshake's end and with whatever the client
		// repeats, so the two ends' own timers make up for its loss.
		header := &p.scratch.generated
		header.BuildLike(&f.Packet, packet.ACK|packet.PSH, end-size, packet.ProxyHeader(&f.Tuple, &p.scratch.proxyHeader))
		header.Translate(&to)
		if header.TTL() > 1 {
			header.DecrementTTL()
		}
		p.originateToBackend(header, l, id, &f.Tuple)
		if h.Next() == h.Seq() {
			// Were this bare ACK to arrive without the header, the backend would
			// stop repeating its SYN-ACK and wait for ever.
			return noDrop
		}
	}
	return p.translate(f, l, &to, hop)
}

// translateMovedBack is translate for a segment that goes before the header. An
// error about it must quote the client's own number, or the client ignores it.
func (p *Pipeline) translateMovedBack(f *workerio.Frame, l *snapshot.Listener, to *packet.Tuple, hop fib.Hop, by uint32) dropReason {
	w := translatedWay(hop, to)
	if reason := p.checkTTLAndMTU(f, w.mtu); reason != noDrop {
		return reason
	}
	f.TCP().SetSeq(f.TCP().Seq() - by)
	clampMSS(f, l)
	f.Translate(to)
	return p.send(f, &w)
}

// trackProxyHeaderAck keeps the header out of the client's sight.
func (p *Pipeline) trackProxyHeaderAck(flow *conntrack.Flow, f *workerio.Frame) {
	const plausible = 1 << 24
	h, edits := f.TCP(), flow.Edits()
	if !edits.ProxyHeaderPending || h.Flags()&packet.ACK == 0 {
		return
	}
	if h.Ack()-edits.ProxyHeaderEnd < plausible && h.Flags()&packet.SYN == 0 && !flow.State().Opening() {
		edits.ProxyHeaderPending = false
		p.occupancy.noteChange(flow.Slot())
	} else if edits.ProxyHeaderEnd-h.Ack() <= uint32(packet.ProxySize(&f.Tuple)) {
		h.SetAck(edits.ProxyHeaderEnd)
	}
}

// syncProxyHeaderAck takes a peer's word that the backend has the header. This node
// may never see the replies that show it.
func (p *Pipeline) syncProxyHeaderAck(flow *conntrack.Flow, theirs *flowstate.Edits) {
	if edits := flow.Edits(); edits.ProxyHeaderPending && !theirs.ProxyHeaderPending && edits.ProxyHeaderEnd == theirs.ProxyHeaderEnd {
		edits.ProxyHeaderPending = false
		p.occupancy.noteChange(flow.Slot())
	}
}

// translateProxied is translate for a client's datagram. Each one gets the header.
func (p *Pipeline) translateProxied(f *workerio.Frame, to *packet.Tuple, hop fib.Hop) dropReason {
	w, header := translatedWay(hop, to), packet.ProxyHeader(&f.Tuple, &p.scratch.proxyHeader)
	if f.Len()+len(header) > packet.MaxSize {
		return dropTooBig
	}
	if reason := p.checkTTLAndMTU(f, w.mtu-len(header)); reason != noDrop {
		return reason
	}
	f.Translate(to)
	f.PrependPayload(header)
	return p.send(f, &w)
}

// hideProxyHeader makes an error from the backend's side fit what the client sent.
func (p *Pipeline) hideProxyHeader(f *workerio.Frame, edits *flowstate.Edits) {
	quote := &p.scratch.quote
	size := packet.ProxySize(&quote.Tuple)
	if quote.Proto == packet.TCP {
		if h := quote.TCP(); edits.ProxyHeaderPending && h.Seq() == edits.ProxyHeaderEnd-uint32(size)-1 {
			h.SetSeq(edits.ProxyHeaderEnd - 1)
		}
	} else if mtu, tooBig := f.ReportedMTU(); tooBig && mtu > minMTU4 {
		f.SetReportedMTU(mtu - size)
	}
}
