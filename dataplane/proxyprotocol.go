package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// With the PROXY protocol, a backend gets a header with the client's address ahead of
// the client's data. For TCP, the SYN's sequence number is moved back by the
// header's size, and the header fills the gap. From then on both ends count alike, so
// no later sequence number or SACK block needs translating.

// forwardProxiedAndUnlock forwards a packet of a flow whose backend expects the header.
func (p *Pipeline) forwardProxiedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if f.From == conntrack.FromClient && carriesSYN(f) {
		switch state := flow.State(); {
		case state > conntrack.SynReceived || !f.TCP().IsInitialSYN():
			return p.probeConnAndUnlock(flow, f)
		case state != conntrack.Fresh && f.TCP().Seq()+1 != flow.Edits().ProxyHeaderEnd:
			// A second, different SYN. The backend may have either, so this one gets a new flow.
			p.removeAndUnlock(flow)
			return p.forwardNew(f)
		}
	}
	l, id, to := p.listener(flow), flow.Backend(), translatedTuple(flow, f.From)
	hop := p.nextHop(f.From, f.Hash, id, to.Dst)
	p.counters.addPacket(l.ID, id, f.From, f.Len())
	if f.Proto == packet.TCP && f.From == conntrack.FromClient {
		return p.forwardProxiedSegmentAndUnlock(flow, f, &to, hop)
	}
	if f.Proto == packet.TCP {
		p.trackProxyHeaderAck(flow, f)
	}
	p.track(flow, f, l)
	flow.Unlock()
	if f.From == conntrack.FromClient {
		return p.translateProxied(f, l, &to, hop)
	}
	return p.translate(f, l, &to, hop, edit{})
}

// forwardProxiedSegmentAndUnlock forwards a client's TCP segment, and sends the
// header ahead of it until the backend has acknowledged that.
func (p *Pipeline) forwardProxiedSegmentAndUnlock(flow *conntrack.Flow, f *workerio.Frame, to *packet.Tuple, hop fib.Hop) dropReason {
	l, id, state := p.listener(flow), flow.Backend(), flow.State()
	edits, size, opens := flow.Edits(), uint32(packet.ProxyHeaderSize(&f.Tuple)), f.TCP().IsInitialSYN()
	if opens {
		f.DropPayload() // Fast Open's data would come before the header; the client repeats it
		edits.ProxyHeaderEnd, edits.ProxyHeaderPending = f.TCP().NextSeq(), true
	} else if edits.ProxyHeaderPending && edits.ProxyHeaderEnd-1-f.TCP().Seq() < size+packet.MaxSize {
		f.DropPayload() // it lies where the header goes, and the backend could take it for that
	}
	_, sentBefore := flow.Sequences()
	p.track(flow, f, l)
	_, sent := flow.Sequences()
	pending, end, connected := edits.ProxyHeaderPending, edits.ProxyHeaderEnd, flow.State() > conntrack.SynReceived
	flow.Unlock()

	switch h := f.TCP(); {
	case opens || pending && h.Flags()&packet.RST != 0 && h.Seq() == end && state == conntrack.SynReceived:
		// This segment comes before the header in the backend's count.
		return p.translate(f, l, to, hop, edit{apply: func() { h.SetSeq(h.Seq() - size) }})
	case !pending || !connected || h.Flags()&(packet.SYN|packet.RST) != 0:
	case state == conntrack.SynReceived || sent == sentBefore:
		// The header goes with the ACK that ends the handshake, and with whatever the
		// client retransmits. So the two ends' own timers make up for its loss.
		header := &p.generated
		header.BuildFromTemplate(&f.Packet, packet.ACK|packet.PSH, end-size, p.proxyHeader(l, &f.Tuple))
		header.Translate(to)
		if header.TTL() > 1 {
			header.DecrementTTL()
		}
		p.originateToBackend(header, l, id, &f.Tuple)
		if h.NextSeq() == h.Seq() {
			// Were this bare ACK to arrive without the header, the backend would
			// stop repeating its SYN-ACK and wait for ever.
			return noDrop
		}
	}
	return p.translate(f, l, to, hop, edit{})
}

// trackProxyHeaderAck notes when a backend's segment acknowledges the whole header.
// Until then it raises the ACK to the header's end, since the client knows no earlier
// number.
func (t *tracker) trackProxyHeaderAck(flow *conntrack.Flow, f *workerio.Frame) {
	const plausible = 1 << 24
	h, edits := f.TCP(), flow.Edits()
	if !edits.ProxyHeaderPending || h.Flags()&packet.ACK == 0 {
		return
	}
	if h.Ack()-edits.ProxyHeaderEnd < plausible && h.Flags()&packet.SYN == 0 && !flow.State().Opening() {
		edits.ProxyHeaderPending = false
		t.occupancy.noteChange(flow.Slot())
	} else if edits.ProxyHeaderEnd-h.Ack() <= uint32(packet.ProxyHeaderSize(&f.Tuple)) {
		h.SetAck(edits.ProxyHeaderEnd)
	}
}

// syncProxyHeaderAck learns from a peer's copy of a flow that the backend has the
// header. This node may never see the replies that show it.
func (t *tracker) syncProxyHeaderAck(flow *conntrack.Flow, theirs *flowstate.Edits) {
	if edits := flow.Edits(); edits.ProxyHeaderPending && !theirs.ProxyHeaderPending && edits.ProxyHeaderEnd == theirs.ProxyHeaderEnd {
		edits.ProxyHeaderPending = false
		t.occupancy.noteChange(flow.Slot())
	}
}

// translateProxied is translate for a client's datagram, each of which gets the header.
func (s *sender) translateProxied(f *workerio.Frame, l *snapshot.Listener, to *packet.Tuple, hop fib.Hop) dropReason {
	header := s.proxyHeader(l, &f.Tuple)
	if f.Len()+len(header) > packet.MaxSize {
		return dropTooBig
	}
	return s.translate(f, l, to, hop, edit{growth: len(header), apply: func() { f.PrependPayload(header) }})
}

// proxyHeader is what a listener's backends get ahead of a client's first byte, or
// nil.
func (s *sender) proxyHeader(l *snapshot.Listener, key *packet.Tuple) []byte {
	if !l.ProxyProtocol {
		return nil
	}
	return packet.ProxyHeader(key, &s.proxyHeaderBuf)
}

// hideProxyHeader takes the header out of the sequence number or MTU in an ICMP error,
// so that the error fits what the client sent.
func (p *Pipeline) hideProxyHeader(f *workerio.Frame, edits *flowstate.Edits) {
	quote := &p.quote
	size := packet.ProxyHeaderSize(&quote.Tuple)
	if quote.Proto == packet.TCP {
		if h := quote.TCP(); edits.ProxyHeaderPending && h.Seq() == edits.ProxyHeaderEnd-uint32(size)-1 {
			h.SetSeq(edits.ProxyHeaderEnd - 1)
		}
	} else if mtu, tooBig := f.ReportedMTU(); tooBig && mtu > minMTU4 {
		f.SetReportedMTU(mtu - size)
	}
}
