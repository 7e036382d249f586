package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// The SYN proxy shakes hands with the client first, and keeps no state until
// that has worked. Its window is zero meanwhile, so the client sends no data.
//
//	client                 fwd                 backend
//	SYN             --->
//	                <---   SYN-ACK, a cookie
//	ACK             --->   SYN           --->
//	                                     <---  SYN-ACK
//	                <---   window, ACK   --->
//
// After that, splice.go makes up for what fwd could not know of the backend.

const (
	// maxHalfOpen is how many handshakes may be under way before auto engages. It
	// is far below the SNAT ports that one backend has.
	maxHalfOpen = 8192
	// A table in which flows were evicted this recently is under pressure.
	pressureTime = time.Second

	// proxyWindowScale allows the backend a window of 16 MiB.
	proxyWindowScale = 8
	// proxyTimestamp, with the client's exact MSS in its low half, is fwd's timestamp.
	proxyTimestamp = 1 << 16
)

// isActive reports whether a listener's SYNs are answered with cookies now.
func (p *Pipeline) isActive(l *snapshot.Listener) bool {
	if l.SYNProxy != snapshot.Auto {
		return l.SYNProxy == snapshot.Always
	}
	room := p.occupancy.capacity - p.lastingFlows()
	return room > 0 && (p.halfOpenFlows() >= min((room+1)/2, maxHalfOpen) || p.now < p.evictedAt+pressureTime || l.Gate.Strained(p.now))
}

// sendCookie answers a SYN with a cookie.
func (p *Pipeline) sendCookie(f *workerio.Frame) dropReason {
	l, syn := f.Listener, f.TCP()
	id, ok := l.Picker.Hashed(p.pickRequestOf(f))
	if !ok {
		return p.reject(f, dropNoBackend)
	}
	if !p.cookieLimit.allow(p.now) {
		return dropCookieLimit
	}
	asked := syn.Options()
	answer := packet.SegmentSpec{
		Flags: packet.SYN | packet.ACK, Seq: p.signer.Make(&p.scratch.cookie, &f.Tuple, syn.Seq(), &asked, p.now), Ack: syn.Seq() + 1,
		Options: packet.Options{
			MSS: minMSS(mssFor(int(p.snap.Backends[id].Hop.MTU), f.Is4()), l.TCPCaps.MSS(), l.MaxMSS), SACK: asked.SACK,
			Scaled: asked.Scaled, Scale: proxyWindowScale,
			Stamped: asked.Stamped && !l.TCPCaps.LacksTimestamps(), Stamp: proxyTimestamp | uint32(asked.MSS), Echo: asked.Stamp,
		},
	}
	p.scratch.generated.BuildSegment(f.Reverse(), &answer, nil)
	p.counters.events[eventCookieSent]++
	p.originate(&p.scratch.generated, f.Hash)
	return noDrop
}

func mssFor(mtu int, is4 bool) uint16 {
	if is4 {
		return uint16(max(mtu, minMTU4) - 40)
	}
	return uint16(max(mtu, packet.MinMTU6) - 60)
}

// minMSS treats 0 as no limit.
func minMSS(a, b, c uint16) uint16 { return min(a-1, b-1, c-1) + 1 }

// acceptCookie opens a flow if a segment without one answers a cookie.
func (p *Pipeline) acceptCookie(f *workerio.Frame) dropReason {
	h := f.TCP()
	// The cookie's window is zero. More than the byte of a window probe comes from
	// a connection that has had a backend, and must not be played to another.
	if f.Listener.SYNProxy == snapshot.Never || h.Flags()&(packet.SYN|packet.RST|packet.ACK) != packet.ACK || len(f.Payload()) > 1 {
		return p.reject(f, dropNoFlow)
	}
	isn, ok := p.signer.Check(&p.scratch.cookie, &f.Tuple, h.Seq(), h.Ack(), p.now)
	if !ok {
		return p.reject(f, dropNoFlow)
	}
	flow, outcome, reason := p.createFlow(f, false)
	if outcome == conntrack.Exists {
		return noDrop // another worker is connecting
	} else if outcome != conntrack.Inserted {
		return p.reject(f, reason)
	}
	p.counters.events[eventCookieAccepted]++
	p.counters.addPacket(f.Listener.ID, flow.Backend(), f.From, f.Len())
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.SYN, Seq: isn, Next: isn + 1})
	p.updateOccupancy(&flow, conntrack.Fresh, conntrack.SynSent)
	flow.Refresh(p.now, &f.Listener.Timeouts)
	*flow.Notes() |= spliced

	c, sent := clientHandshake{cookie: h.Ack() - 1, window: h.Window()}, h.Options()
	c.Options = syncookie.Options(c.cookie)
	if c.Stamped, c.Stamp = sent.Stamped, sent.Stamp; c.Stamped && isProxyTimestamp(sent.Echo) {
		c.MSS = uint16(sent.Echo)
	}
	c.store(&flow)
	p.sendBackendSYNAndUnlock(&flow)
	return noDrop
}

// clientHandshake is what is kept of the first handshake until the second is done.
type clientHandshake struct {
	packet.Options
	cookie uint32
	window uint16
}

func (c *clientHandshake) store(flow *conntrack.Flow) {
	*flow.Edits() = flowstate.Edits{Offset: c.cookie, Flags: isSpliced | connecting}
	if !c.Stamped {
		flow.Edits().Flags |= noTimestamps
	}
	flow.Stash(flowstate.Held(c.Stamp)<<32 | flowstate.Held(c.MSS)<<16 | flowstate.Held(c.window))
}

func loadClientHandshake(flow *conntrack.Flow) clientHandshake {
	held, edits := flow.Stashed(), flow.Edits()
	c := clientHandshake{syncookie.Options(edits.Offset), edits.Offset, uint16(held)}
	c.Stamped, c.Stamp, c.MSS = edits.Flags&noTimestamps == 0, uint32(held>>32), uint16(held>>16)
	return c
}

func isConnecting(flow *conntrack.Flow) bool {
	return *flow.Notes()&spliced != 0 && flow.Edits().Flags&connecting != 0
}

// proxyHeader is what a listener's backends get ahead of a client's first byte.
func (p *Pipeline) proxyHeader(l *snapshot.Listener, key *packet.Tuple) []byte {
	if !l.ProxyProtocol {
		return nil
	}
	return packet.ProxyHeader(key, &p.scratch.proxyHeader)
}

// sendBackendSYNAndUnlock sends the client's SYN, for the first time or again, and unlocks the flow.
func (p *Pipeline) sendBackendSYNAndUnlock(flow *conntrack.Flow) {
	l, id, key, to := p.snap.Listeners[flow.Service()], flow.Backend(), flow.Key(), translatedTuple(flow, conntrack.FromClient)
	c := loadClientHandshake(flow)
	_, first := flow.Sequences()
	flow.Unlock()
	syn := packet.SegmentSpec{
		Flags: packet.SYN, Seq: first - 1 - uint32(len(p.proxyHeader(l, &key))),
		Window: rescale(c.window, c.Scale, 0), Options: c.Options,
	}
	if syn.MSS != 0 {
		syn.MSS = minMSS(syn.MSS, l.MaxMSS, 0)
	}
	if p.cookieLimit.allow(p.now) {
		p.scratch.generated.BuildSegment(to, &syn, nil)
		p.originateToBackend(&p.scratch.generated, l, id, &key)
	}
}

// handleConnectingAndUnlock takes a segment of a flow whose backend has yet to answer,
// and unlocks the flow.
func (p *Pipeline) handleConnectingAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	h, l := f.TCP(), p.snap.Listeners[flow.Service()]
	key := flow.Key()
	_, first := flow.Sequences()
	answersSYN := h.Flags()&packet.ACK != 0 && h.Ack() == first-uint32(len(p.proxyHeader(l, &key)))
	p.counters.addPacket(l.ID, flow.Backend(), f.From, f.Len())
	switch reset := h.Flags()&packet.RST != 0; {
	case f.From == conntrack.FromClient && reset && h.Seq() == first:
		p.removeAndUnlock(flow)
	case f.From == conntrack.FromClient && !reset: // it is tired of waiting
		p.sendBackendSYNAndUnlock(flow)
	case f.From == conntrack.FromBackend && answersSYN && reset:
		if flow.Mark() {
			p.snap.Backends[flow.Backend()].Load.Failures.Add(1)
		}
		p.abortConnectingAndUnlock(flow)
	case f.From == conntrack.FromBackend && answersSYN && h.Flags()&packet.SYN != 0:
		p.finishHandshakesAndUnlock(flow, f)
	default: // of an earlier connection, which a reset ends
		flow.Unlock()
		return p.reject(f, dropNoFlow)
	}
	return noDrop
}

// abortConnectingAndUnlock removes a flow that is connecting, and tells its client.
func (p *Pipeline) abortConnectingAndUnlock(flow *conntrack.Flow) {
	key, cookie := flow.Key(), flow.Edits().Offset
	_, first := flow.Sequences()
	p.removeAndUnlock(flow)
	if p.resetLimit.allow(p.now) {
		p.counters.events[eventResetSent]++
		p.scratch.generated.BuildTCP(key.Reverse(), packet.RST|packet.ACK, cookie+1, first)
		p.originate(&p.scratch.generated, p.flows.Hash(&key))
	}
}

// finishHandshakesAndUnlock takes the backend's SYN-ACK, finishes both handshakes and unlocks the flow.
func (p *Pipeline) finishHandshakesAndUnlock(flow *conntrack.Flow, f *workerio.Frame) {
	l, id, key, to := p.snap.Listeners[flow.Service()], flow.Backend(), flow.Key(), translatedTuple(flow, conntrack.FromClient)
	c, h := loadClientHandshake(flow), f.TCP()
	backend, isn := h.Options(), h.Seq()
	_, first := flow.Sequences()
	l.TCPCaps.LearnMSS(id, backend.MSS)
	if c.Stamped {
		l.TCPCaps.LearnTimestamps(id, backend.Stamped)
	}

	edits := newSplice(&c, &backend, isn)
	if edits.ProxyHeaderEnd = backend.Stamp; l.ProxyProtocol { // see echoShift
		edits.ProxyHeaderEnd, edits.ProxyHeaderPending = first, true
	}
	*flow.Edits() = edits
	flow.TrackTCP(conntrack.FromBackend, conntrack.Segment{Flags: packet.SYN | packet.ACK, Seq: isn, Next: isn + 1, Ack: first})
	p.countTransition(flow, f, conntrack.SynSent)
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.ACK, Seq: first, Next: first, Ack: isn + 1})
	p.countTransition(flow, f, conntrack.SynReceived)
	flow.Refresh(p.now, &l.Timeouts)
	flow.Unlock()

	own, header := &p.scratch.generated, p.proxyHeader(l, &key)
	own.BuildSegment(to, &packet.SegmentSpec{
		Flags: packet.ACK, Seq: first - uint32(len(header)), Ack: isn + 1, Window: windowToBackend(c.window, &edits),
		Options: packet.Options{Stamped: edits.Flags&noTimestamps == 0, Stamp: c.Stamp, Echo: backend.Stamp},
	}, header)
	p.originateToBackend(own, l, id, &key)

	// A SYN's window is never scaled.
	window := max(rescale(h.Window(), 0, scaleAtClient(&edits)), 1)
	own.BuildSegment(key.Reverse(), &packet.SegmentSpec{
		Flags: packet.ACK, Seq: c.cookie + 1, Ack: first, Window: window,
		Options: packet.Options{Stamped: c.Stamped, Stamp: backend.Stamp + timestampOffset(&edits), Echo: c.Stamp},
	}, nil)
	p.originateToClient(own, &to)
}
