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

// The flags of flowstate.Edits.
const (
	isSpliced    = 1 << iota
	connecting   // the backend has not answered, and Offset is the cookie
	clientScales // the client agreed to window scaling
	noTimestamps // one end has not agreed to timestamps
	noSACK       // one end has not agreed to SACK
	noDataAcked  // neither end has acknowledged any data, so the backend may still be in its handshake
)

func isProxyTimestamp(stamp uint32) bool { return stamp&^0xffff == proxyTimestamp }

const (
	afterProxyTimestamps = proxyTimestamp + 1<<16
	// A timestamp may leap forward, so its offset needs only its top byte.
	timestampShift = 24
)

func newSplice(c *clientHandshake, backend *packet.Options, isn uint32) flowstate.Edits {
	e := flowstate.Edits{Offset: c.cookie - isn, Flags: isSpliced | noDataAcked, Clock: uint8((afterProxyTimestamps - backend.Stamp + (1<<timestampShift - 1)) >> timestampShift)}
	if c.Scaled {
		// The low half is the backend's scale, and the high half is the client's
		// if the backend will not apply it.
		if e.Flags, e.Scales = e.Flags|clientScales, backend.Scale; !backend.Scaled {
			e.Scales = c.Scale << 4
		}
	}
	if !c.Stamped || !backend.Stamped {
		e.Flags |= noTimestamps
	}
	if !c.SACK || !backend.SACK {
		e.Flags |= noSACK
	}
	return e
}

func timestampOffset(e *flowstate.Edits) uint32 { return uint32(e.Clock) << timestampShift }

// echoShift is what turns the timestamp that a client echoes into the backend's.
//
// A client that missed its window update echoes fwd's own timestamp, and then that
// of the answer to its window probe. Linux ends a handshake only on an echo of its
// SYN-ACK, so both are replaced by that. A flow without a PROXY header keeps it in
// PrefaceEnd. One with a header has no room, and echoes zero, which stands for none.
func echoShift(echo uint32, e *flowstate.Edits, l *snapshot.Listener) uint32 {
	switch {
	case e.Flags&noDataAcked == 0 && !isProxyTimestamp(echo):
		return -timestampOffset(e)
	case l.ProxyProtocol:
		return -echo
	}
	return e.ProxyHeaderEnd - echo
}

// noteDataAcked takes a segment in the backend's numbers, before it is tracked.
func (p *Pipeline) noteDataAcked(flow *conntrack.Flow, f *workerio.Frame) {
	if e, h := flow.Edits(), f.TCP(); e.Flags&noDataAcked != 0 && h.Flags()&packet.ACK != 0 {
		var seen flowstate.Saved
		if flow.Save(&seen, p.now); int32(h.Ack()-seen.Sides[f.From].Ack) > 0 {
			e.Flags &^= noDataAcked
		}
	}
}

// agreedOptions is the shift that blanks the options that only one end knows of.
func agreedOptions(e *flowstate.Edits) packet.Shift {
	return packet.Shift{DropStamps: e.Flags&noTimestamps != 0, DropSACK: e.Flags&noSACK != 0}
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
	return rescale(window, e.Scales>>4, 0)
}

// forwardSplicedAndUnlock is follow for a spliced flow.
func (p *Pipeline) forwardSplicedAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	if isConnecting(flow) {
		return p.handleConnectingAndUnlock(flow, f)
	}
	l, id, h := p.snap.Listeners[flow.Service()], flow.Backend(), f.TCP()
	if f.From == conntrack.FromClient {
		if h.Flags()&packet.SYN != 0 {
			return p.probeConnAndUnlock(flow, f)
		}
		e := flow.Edits()
		shift := agreedOptions(e)
		if h.Flags()&packet.ACK != 0 {
			h.SetAck(h.Ack() - e.Offset)
			h.SetWindow(windowToBackend(h.Window(), e))
			p.noteDataAcked(flow, f)
			shift.Echo, shift.SACK = echoShift(h.Options().Echo, e, l), -e.Offset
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

	w := translatedWay(p.nextHop(f.From, f.Hash, id, to.Dst), &to)
	if reason := p.checkTTLAndMTU(f, w.mtu); reason != noDrop {
		return reason
	}
	if f.From == conntrack.FromBackend {
		h.SetSeq(h.Seq() + e.Offset)
		shift := agreedOptions(&e)
		shift.Stamp = timestampOffset(&e)
		if h.Flags()&packet.SYN == 0 { // a SYN's window is never scaled (RFC 7323, section 2.2)
			h.SetWindow(rescale(h.Window(), e.Scales&15, scaleAtClient(&e)))
		} else {
			shift.Scale = proxyWindowScale - e.Scales&15 // as in the SYN-ACK that this one repeats
			clampMSS(f, l)
		}
		h.ShiftOptions(shift)
	}
	f.Translate(&to)
	return p.send(f, &w)
}
