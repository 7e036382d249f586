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
// From then on, splice.go translates between the two handshakes' numbers.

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

// synProxy answers SYNs with cookies, and connects to the backend once a client has
// returned one.
type synProxy struct {
	*tracker
	signer  *syncookie.Signer
	scratch syncookie.Scratch
	limit   tokenBucket // for the cookies, and the SYNs that they lead to
}

// isActive reports whether a listener's SYNs are answered with cookies now.
func (s *synProxy) isActive(l *snapshot.Listener) bool {
	if l.SYNProxy != snapshot.Auto {
		return l.SYNProxy == snapshot.Always
	}
	room := s.occupancy.capacity - s.lastingFlows()
	return room > 0 && (s.halfOpenFlows() >= min((room+1)/2, maxHalfOpen) || s.now < s.evictedAt+pressureTime || l.Gate.UnderPressure(s.now))
}

// sendCookie answers a SYN with a cookie.
func (s *synProxy) sendCookie(f *workerio.Frame) dropReason {
	l, syn := f.Listener, f.TCP()
	if l.Picker.Len() == 0 {
		if _, kept := l.Picker.PickStateless(s.pickRequestOf(f)); !kept { // by a draining backend
			return s.reject(f, s.countTurnedAway(f, dropNoBackend))
		}
	}
	mss := minMSS(mssFor(int(l.BackendMTU), f.Is4()), l.TCPCaps.MSS(), l.MaxMSS)
	if s.offloader.cache.Enabled() && sendsCookies(l) {
		s.offloader.cache.NoteFlood(l.ID, s.now, mss, l.TCPCaps.LacksTimestamps())
		s.offloader.noteAdmission(f)
	}
	if !s.limit.take(s.now) {
		return dropCookieLimit
	}
	asked := syn.Options()
	answer := packet.SegmentSpec{
		Flags: packet.SYN | packet.ACK, Seq: s.signer.Make(&f.Tuple, syn.Seq(), &asked, s.now), Ack: syn.Seq() + 1,
		Options: packet.Options{
			MSS: mss, SACK: asked.SACK,
			HasWindowScale: asked.HasWindowScale, WindowScale: proxyWindowScale,
			HasTimestamps: asked.HasTimestamps && !l.TCPCaps.LacksTimestamps(), TSVal: proxyTimestamp | uint32(asked.MSS), TSEcr: asked.TSVal,
		},
	}
	s.generated.BuildSegment(f.Reverse(), &answer, nil)
	s.counters.events[eventCookieSent]++
	s.originate(&s.generated, f.Hash)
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

// checkCookie returns the client's initial sequence number if a segment acknowledges a valid cookie.
func (s *synProxy) checkCookie(f *workerio.Frame) (isn uint32, ok bool) {
	// The cookie's window is zero, so a new client sends at most a window probe's one
	// byte. More comes from a connection that had a backend, and must not reach another.
	if f.Listener.SYNProxy == snapshot.Never || f.TCP().Flags()&(packet.SYN|packet.RST|packet.ACK) != packet.ACK || len(f.Payload()) > 1 {
		return 0, false
	}
	return s.signer.Check(&s.scratch, &f.Tuple, f.TCP().Seq(), f.TCP().Ack(), s.now)
}

func (s *synProxy) returnsCookie(f *workerio.Frame) bool {
	_, ok := s.checkCookie(f)
	return ok
}

// acceptCookie handles a segment without a flow. If it returns a valid cookie, it gets
// a flow and the backend gets a SYN. Any other is reset.
func (s *synProxy) acceptCookie(f *workerio.Frame) dropReason {
	h := f.TCP()
	isn, ok := s.checkCookie(f)
	if !ok {
		return s.reject(f, dropNoFlow)
	}
	flow, outcome, reason := s.createFlow(f, false, false)
	if outcome == conntrack.Exists {
		return noDrop // another worker is connecting
	} else if outcome != conntrack.Inserted {
		return s.reject(f, s.countTurnedAway(f, reason))
	}
	s.counters.events[eventCookieAccepted]++
	s.counters.addPacket(f.Listener.ID, flow.Backend(), f.From, f.Len())
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.SYN, Seq: isn, Next: isn + 1})
	s.updateOccupancy(&flow, conntrack.Fresh, conntrack.SynSent)
	flow.Refresh(s.now, &f.Listener.Timeouts)
	*flow.Notes() |= spliced

	c, sent := clientHandshake{cookie: h.Ack() - 1, window: h.Window()}, h.Options()
	c.Options = syncookie.Options(c.cookie)
	c.HasTimestamps, c.TSVal = sent.HasTimestamps, sent.TSVal
	if c.HasTimestamps && isProxyTimestamp(sent.TSEcr) {
		c.MSS = uint16(sent.TSEcr)
	}
	c.store(&flow)
	s.sendBackendSYNAndUnlock(&flow)
	return noDrop
}

// clientHandshake is what the client agreed to. The flow keeps it until the backend
// answers.
type clientHandshake struct {
	packet.Options
	cookie uint32
	window uint16
}

func (c *clientHandshake) store(flow *conntrack.Flow) {
	*flow.Edits() = flowstate.Edits{SeqOffset: c.cookie, Flags: isSpliced | connecting}
	if !c.HasTimestamps {
		flow.Edits().Flags |= noTimestamps
	}
	flow.Stash(flowstate.PendingSYN(c.TSVal)<<32 | flowstate.PendingSYN(c.MSS)<<16 | flowstate.PendingSYN(c.window))
}

func loadClientHandshake(flow *conntrack.Flow) clientHandshake {
	held, edits := flow.Stashed(), flow.Edits()
	c := clientHandshake{syncookie.Options(edits.SeqOffset), edits.SeqOffset, uint16(held)}
	c.HasTimestamps, c.TSVal, c.MSS = edits.Flags&noTimestamps == 0, uint32(held>>32), uint16(held>>16)
	return c
}

// sendBackendSYNAndUnlock sends the client's SYN to the backend, for the first time or
// again.
func (s *synProxy) sendBackendSYNAndUnlock(flow *conntrack.Flow) {
	l, id, key, to := s.listener(flow), flow.Backend(), flow.Key(), translatedTuple(flow, conntrack.FromClient)
	c := loadClientHandshake(flow)
	_, first := flow.Sequences()
	if !l.MayBeIdle(s.backend(flow)) {
		s.countAttempt(flow, workerio.SYN)
	}
	flow.Unlock()
	syn := packet.SegmentSpec{
		Flags: packet.SYN, Seq: first - 1 - uint32(len(s.proxyHeader(l, &key))),
		Window: rescale(c.window, c.WindowScale, 0), Options: c.Options,
	}
	if syn.MSS != 0 {
		syn.MSS = minMSS(syn.MSS, l.MaxMSS, 0)
	}
	if s.limit.take(s.now) {
		s.generated.BuildSegment(to, &syn, nil)
		s.originateToBackend(&s.generated, l, id, &key)
	}
}

// handleConnectingAndUnlock handles a segment of a flow whose backend has yet to
// answer.
func (s *synProxy) handleConnectingAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	h, l := f.TCP(), s.listener(flow)
	key := flow.Key()
	_, first := flow.Sequences()
	answersSYN := h.Flags()&packet.ACK != 0 && h.Ack() == first-uint32(len(s.proxyHeader(l, &key)))
	s.counters.addPacket(l.ID, flow.Backend(), f.From, f.Len())
	switch reset := h.Flags()&packet.RST != 0; {
	case f.From == conntrack.FromClient && reset && h.Seq() == first:
		s.removeAndUnlock(flow)
	case f.From == conntrack.FromClient && !reset: // a window probe, so the backend's SYN may be lost
		s.sendBackendSYNAndUnlock(flow)
	case f.From == conntrack.FromBackend && answersSYN && reset:
		s.countFailure(flow)
		s.countAttempt(flow, workerio.Refused)
		s.abortConnectingAndUnlock(flow)
	case f.From == conntrack.FromBackend && answersSYN && h.Flags()&packet.SYN != 0:
		s.finishHandshakesAndUnlock(flow, f)
	default: // the segment is of an earlier connection, which a reset will end
		flow.Unlock()
		return s.reject(f, dropNoFlow)
	}
	return noDrop
}

// finishHandshakesAndUnlock takes the backend's SYN-ACK, acknowledges it, and opens
// the client's window.
func (s *synProxy) finishHandshakesAndUnlock(flow *conntrack.Flow, f *workerio.Frame) {
	l, id, key, to := s.listener(flow), flow.Backend(), flow.Key(), translatedTuple(flow, conntrack.FromClient)
	c, h := loadClientHandshake(flow), f.TCP()
	backend, isn := h.Options(), h.Seq()
	_, first := flow.Sequences()
	l.TCPCaps.LearnMSS(id, backend.MSS)
	if c.HasTimestamps {
		l.TCPCaps.LearnTimestamps(id, backend.HasTimestamps)
	}

	edits := newSplice(&c, &backend, isn)
	edits.ProxyHeaderEnd = backend.TSVal
	if l.ProxyProtocol { // see echoShift
		edits.ProxyHeaderEnd, edits.ProxyHeaderPending = first, true
	}
	*flow.Edits() = edits
	flow.TrackTCP(conntrack.FromBackend, conntrack.Segment{Flags: packet.SYN | packet.ACK, Seq: isn, Next: isn + 1, Ack: first})
	s.countTransition(flow, f, conntrack.SynSent)
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.ACK, Seq: first, Next: first, Ack: isn + 1})
	s.countTransition(flow, f, conntrack.SynReceived)
	flow.Refresh(s.now, &l.Timeouts)
	flow.Unlock()

	own, header := &s.generated, s.proxyHeader(l, &key)
	own.BuildSegment(to, &packet.SegmentSpec{
		Flags: packet.ACK, Seq: first - uint32(len(header)), Ack: isn + 1, Window: windowToBackend(c.window, &edits),
		Options: packet.Options{HasTimestamps: edits.Flags&noTimestamps == 0, TSVal: c.TSVal, TSEcr: backend.TSVal},
	}, header)
	s.originateToBackend(own, l, id, &key)

	// A SYN's window is never scaled.
	window := max(rescale(h.Window(), 0, scaleAtClient(&edits)), 1)
	own.BuildSegment(key.Reverse(), &packet.SegmentSpec{
		Flags: packet.ACK, Seq: c.cookie + 1, Ack: first, Window: window,
		Options: packet.Options{HasTimestamps: c.HasTimestamps, TSVal: backend.TSVal + timestampOffset(&edits), TSEcr: c.TSVal},
	}, nil)
	s.originateToClient(own, &to)
}
