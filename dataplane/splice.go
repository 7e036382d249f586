package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A spliced flow was opened by the SYN proxy, so its client knows other sequence
// numbers, timestamps and window scale than its backend chose. The flow is
// tracked in the backend's.

func isProxyTimestamp(stamp uint32) bool { return stamp&^0xffff == proxyTimestamp }

const (
	afterProxyTimestamps = proxyTimestamp + 1<<16
	// A timestamp may leap forward, so its offset needs only its top byte.
	timestampShift = 24
)

func newSplice(c *clientHandshake, backend *packet.Options, isn uint32) flowstate.Edits {
	e := flowstate.Edits{SeqOffset: c.cookie - isn, Flags: isSpliced | noDataAcked, TSOffset: uint8((afterProxyTimestamps - backend.TSVal + (1<<timestampShift - 1)) >> timestampShift)}
	if c.HasWindowScale {
		// The low four bits of Scales are the backend's scale. The high four are the
		// client's if the backend declined scaling, and fwd must apply it instead.
		e.Flags, e.WindowScales = e.Flags|clientScales, backend.WindowScale
		if !backend.HasWindowScale {
			e.WindowScales = c.WindowScale << 4
		}
	}
	if !c.HasTimestamps || !backend.HasTimestamps {
		e.Flags |= noTimestamps
	}
	if !c.SACK || !backend.SACK {
		e.Flags |= noSACK
	}
	return e
}

func timestampOffset(e *flowstate.Edits) uint32 { return uint32(e.TSOffset) << timestampShift }

// echoShift is the amount that turns a timestamp echoed by the client into the
// backend's.
//
// A client that missed its window update echoes fwd's own timestamp, and after that
// the one in the answer to its window probe. Linux completes a handshake only on an
// echo of its SYN-ACK's timestamp, so both are replaced by that. It is kept in
// ProxyHeaderEnd. A flow with a PROXY header needs that field, so it echoes zero,
// which means none.
func echoShift(echo uint32, e *flowstate.Edits, l *snapshot.Listener) uint32 {
	switch {
	case e.Flags&noDataAcked == 0 && !isProxyTimestamp(echo):
		return -timestampOffset(e)
	case l.ProxyProtocol:
		return -echo
	}
	return e.ProxyHeaderEnd - echo
}

// noteDataAcked notes the first segment that acknowledges data. The segment must be in
// the backend's numbers, and not yet tracked.
func (p *Pipeline) noteDataAcked(flow *conntrack.Flow, f *workerio.Frame) {
	if e, h := flow.Edits(), f.TCP(); e.Flags&noDataAcked != 0 && h.Flags()&packet.ACK != 0 {
		var seen flowstate.Saved
		flow.Save(&seen, p.now)
		if int32(h.Ack()-seen.Sides[f.From].Ack) > 0 {
			e.Flags &^= noDataAcked
		}
	}
}

// agreedOptions is the shift that blanks the TCP options that only one end agreed to.
func agreedOptions(e *flowstate.Edits) packet.OptionShift {
	return packet.OptionShift{DropTimestamps: e.Flags&noTimestamps != 0, DropSACK: e.Flags&noSACK != 0}
}

func scaleAtClient(e *flowstate.Edits) uint8 {
	if e.Flags&clientScales != 0 {
		return proxyWindowScale
	}
	return 0
}

// rescale changes a window's scale, and never makes it larger.
func rescale(window uint16, from, to uint8) uint16 {
	return uint16(min(uint32(window)<<from>>to, 0xffff))
}

func windowToBackend(window uint16, e *flowstate.Edits) uint16 {
	return rescale(window, e.WindowScales>>4, 0)
}

// forwardSplicedAndUnlock forwards a segment of a flow that the SYN proxy opened.
func (p *Pipeline) forwardSplicedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if isConnecting(flow) {
		return p.synProxy.handleConnectingAndUnlock(flow, f)
	}
	l, id, h := p.listener(flow), flow.Backend(), f.TCP()
	if f.From == conntrack.FromClient {
		if h.Flags()&packet.SYN != 0 {
			return p.probeConnAndUnlock(flow, f)
		}
		e := flow.Edits()
		shift := agreedOptions(e)
		if h.Flags()&packet.ACK != 0 {
			h.SetAck(h.Ack() - e.SeqOffset)
			h.SetWindow(windowToBackend(h.Window(), e))
			p.noteDataAcked(flow, f)
			shift.TSEcr, shift.SACK = echoShift(h.Options().TSEcr, e, l), -e.SeqOffset
		}
		h.ShiftOptions(shift)
		if l.ProxyProtocol {
			return p.forwardProxiedAndUnlock(flow, f)
		}
	} else {
		p.trackProxyHeaderAck(flow, f)
		p.noteDataAcked(flow, f)
	}
	p.track(flow, f, l)
	p.counters.addPacket(l.ID, id, f.From, f.Len())
	e, to := *flow.Edits(), translatedTuple(flow, f.From)
	flow.Unlock()

	var toClient edit
	if f.From == conntrack.FromBackend {
		toClient.apply = func() { spliceToClient(h, &e) }
	}
	return p.translate(f, l, &to, p.nextHop(f.From, f.Hash, id, to.Dst), toClient)
}

// spliceToClient puts a backend's segment into the numbers that the client knows.
func spliceToClient(h packet.TCPHeader, e *flowstate.Edits) {
	h.SetSeq(h.Seq() + e.SeqOffset)
	shift := agreedOptions(e)
	shift.TSVal = timestampOffset(e)
	if h.Flags()&packet.SYN == 0 { // a SYN's window is never scaled (RFC 7323, section 2.2)
		h.SetWindow(rescale(h.Window(), e.WindowScales&15, scaleAtClient(e)))
	} else {
		shift.WindowScale = proxyWindowScale - e.WindowScales&15 // as in the SYN-ACK that this one repeats
	}
	h.ShiftOptions(shift)
}
