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
	// maxOpening is how many handshakes may be under way before auto engages. It
	// is far below the SNAT ports that one backend has.
	maxOpening = 8192
	// A table in which flows were evicted this recently is under pressure.
	pressureTime = time.Second

	// ownScale allows the backend a window of 16 MiB.
	ownScale = 8
	// ownStamp, with the client's exact MSS in its low half, is fwd's timestamp.
	ownStamp = 1 << 16
)

// challenges reports whether a listener's SYNs are answered with cookies now.
func (p *Pipeline) challenges(l *snapshot.Listener) bool {
	if l.SYNProxy != snapshot.Auto {
		return l.SYNProxy == snapshot.Always
	}
	room := p.census.capacity - p.lastingFlows()
	return room > 0 && (p.openingFlows() >= min((room+1)/2, maxOpening) || p.now < p.evictedAt+pressureTime || l.Gate.Strained(p.now))
}

// challenge answers a SYN with a cookie.
func (p *Pipeline) challenge(f *workerio.Frame) drop {
	l, syn := f.Listener, f.TCP()
	id, ok := l.Picker.Hashed(p.requestOf(f))
	if !ok {
		return p.refuse(f, dropNoBackend)
	}
	if !p.cookies.allow(p.now) {
		return dropCookieLimit
	}
	asked := syn.Options()
	answer := packet.SegmentSpec{
		Flags: packet.SYN | packet.ACK, Seq: p.jar.Make(&p.scratch.cookie, &f.Tuple, syn.Seq(), &asked, p.now), Ack: syn.Seq() + 1,
		Options: packet.Options{
			MSS: leastMSS(mssFor(int(p.snap.Backends[id].Hop.MTU), f.Is4()), l.TCPCaps.MSS(), l.MaxMSS), SACK: asked.SACK,
			Scaled: asked.Scaled, Scale: ownScale,
			Stamped: asked.Stamped && !l.TCPCaps.LacksTimestamps(), Stamp: ownStamp | uint32(asked.MSS), Echo: asked.Stamp,
		},
	}
	p.scratch.own.BuildSegment(f.Reverse(), &answer, nil)
	p.counters.events[eventCookieSent]++
	p.originate(&p.scratch.own, f.Hash)
	return none
}

func mssFor(mtu int, is4 bool) uint16 {
	if is4 {
		return uint16(max(mtu, minMTU4) - 40)
	}
	return uint16(max(mtu, packet.MinMTU6) - 60)
}

// leastMSS treats 0 as no limit.
func leastMSS(a, b, c uint16) uint16 { return min(a-1, b-1, c-1) + 1 }

// redeem opens a flow if a segment without one answers a cookie.
func (p *Pipeline) redeem(f *workerio.Frame) drop {
	h := f.TCP()
	// The cookie's window is zero. More than the byte of a window probe comes from
	// a connection that has had a backend, and must not be played to another.
	if f.Listener.SYNProxy == snapshot.Never || h.Flags()&(packet.SYN|packet.RST|packet.ACK) != packet.ACK || len(f.Payload()) > 1 {
		return p.refuse(f, dropNoFlow)
	}
	isn, ok := p.jar.Check(&p.scratch.cookie, &f.Tuple, h.Seq(), h.Ack(), p.now)
	if !ok {
		return p.refuse(f, dropNoFlow)
	}
	flow, outcome, reason := p.create(f, false)
	if outcome == conntrack.Exists {
		return none // another worker is connecting
	} else if outcome != conntrack.Inserted {
		return p.refuse(f, reason)
	}
	p.counters.events[eventCookieRedeemed]++
	p.counters.packet(f.Listener.ID, flow.Backend(), f.From, f.Len())
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.SYN, Seq: isn, Next: isn + 1})
	p.recount(&flow, conntrack.Fresh, conntrack.SynSent)
	flow.Refresh(p.now, &f.Listener.Timeouts)
	*flow.Notes() |= spliced

	c, sent := client{cookie: h.Ack() - 1, window: h.Window()}, h.Options()
	c.Options = syncookie.Options(c.cookie)
	if c.Stamped, c.Stamp = sent.Stamped, sent.Stamp; c.Stamped && isOwnStamp(sent.Echo) {
		c.MSS = uint16(sent.Echo)
	}
	c.store(&flow)
	p.callBackend(&flow)
	return none
}

// client is what is kept of the first handshake until the second is done.
type client struct {
	packet.Options
	cookie uint32
	window uint16
}

func (c *client) store(flow *conntrack.Flow) {
	*flow.Edits() = flowstate.Edits{Offset: c.cookie, Flags: isSpliced | connecting}
	if !c.Stamped {
		flow.Edits().Flags |= unstamped
	}
	flow.Hold(flowstate.Held(c.Stamp)<<32 | flowstate.Held(c.MSS)<<16 | flowstate.Held(c.window))
}

func clientOf(flow *conntrack.Flow) client {
	held, edits := flow.Held(), flow.Edits()
	c := client{syncookie.Options(edits.Offset), edits.Offset, uint16(held)}
	c.Stamped, c.Stamp, c.MSS = edits.Flags&unstamped == 0, uint32(held>>32), uint16(held>>16)
	return c
}

func isConnecting(flow *conntrack.Flow) bool {
	return *flow.Notes()&spliced != 0 && flow.Edits().Flags&connecting != 0
}

// prefaceOf is what a listener's backends get ahead of a client's first byte.
func (p *Pipeline) prefaceOf(l *snapshot.Listener, key *packet.Tuple) []byte {
	if !l.ProxyProtocol {
		return nil
	}
	return packet.ProxyHeader(key, &p.scratch.preface)
}

// callBackend sends the client's SYN, for the first time or again, and unlocks the flow.
func (p *Pipeline) callBackend(flow *conntrack.Flow) {
	l, id, key, to := p.snap.Listeners[flow.Service()], flow.Backend(), flow.Key(), rewriteOf(flow, conntrack.FromClient)
	c := clientOf(flow)
	_, first := flow.Sequences()
	flow.Unlock()
	syn := packet.SegmentSpec{
		Flags: packet.SYN, Seq: first - 1 - uint32(len(p.prefaceOf(l, &key))),
		Window: scaled(c.window, c.Scale, 0), Options: c.Options,
	}
	if syn.MSS != 0 {
		syn.MSS = leastMSS(syn.MSS, l.MaxMSS, 0)
	}
	if p.cookies.allow(p.now) {
		p.scratch.own.BuildSegment(to, &syn, nil)
		p.originateTo(&p.scratch.own, l, id, &key)
	}
}

// whileConnecting takes a segment of a flow whose backend has yet to answer,
// and unlocks the flow.
func (p *Pipeline) whileConnecting(flow *conntrack.Flow, f *workerio.Frame) drop {
	h, l := f.TCP(), p.snap.Listeners[flow.Service()]
	key := flow.Key()
	_, first := flow.Sequences()
	answersSYN := h.Flags()&packet.ACK != 0 && h.Ack() == first-uint32(len(p.prefaceOf(l, &key)))
	p.counters.packet(l.ID, flow.Backend(), f.From, f.Len())
	switch reset := h.Flags()&packet.RST != 0; {
	case f.From == conntrack.FromClient && reset && h.Seq() == first:
		p.remove(flow)
	case f.From == conntrack.FromClient && !reset: // it is tired of waiting
		p.callBackend(flow)
	case f.From == conntrack.FromBackend && answersSYN && reset:
		if flow.Mark() {
			p.snap.Backends[flow.Backend()].Load.Failures.Add(1)
		}
		p.giveUp(flow)
	case f.From == conntrack.FromBackend && answersSYN && h.Flags()&packet.SYN != 0:
		p.join(flow, f)
	default: // of an earlier connection, which a reset ends
		flow.Unlock()
		return p.refuse(f, dropNoFlow)
	}
	return none
}

// giveUp removes a flow that is connecting, and tells its client.
func (p *Pipeline) giveUp(flow *conntrack.Flow) {
	key, cookie := flow.Key(), flow.Edits().Offset
	_, first := flow.Sequences()
	p.remove(flow)
	if p.cuts.allow(p.now) {
		p.counters.events[eventResetSent]++
		p.scratch.own.BuildTCP(key.Reverse(), packet.RST|packet.ACK, cookie+1, first)
		p.originate(&p.scratch.own, p.flows.Hash(&key))
	}
}

// join takes the backend's SYN-ACK, finishes both handshakes and unlocks the flow.
func (p *Pipeline) join(flow *conntrack.Flow, f *workerio.Frame) {
	l, id, key, to := p.snap.Listeners[flow.Service()], flow.Backend(), flow.Key(), rewriteOf(flow, conntrack.FromClient)
	c, h := clientOf(flow), f.TCP()
	backend, isn := h.Options(), h.Seq()
	_, first := flow.Sequences()
	l.TCPCaps.LearnMSS(id, backend.MSS)
	if c.Stamped {
		l.TCPCaps.LearnTimestamps(id, backend.Stamped)
	}

	edits := spliceOf(&c, &backend, isn)
	if edits.ProxyHeaderEnd = backend.Stamp; l.ProxyProtocol { // see echoShift
		edits.ProxyHeaderEnd, edits.ProxyHeaderPending = first, true
	}
	*flow.Edits() = edits
	flow.TrackTCP(conntrack.FromBackend, conntrack.Segment{Flags: packet.SYN | packet.ACK, Seq: isn, Next: isn + 1, Ack: first})
	p.noteTransition(flow, f, conntrack.SynSent)
	flow.TrackTCP(conntrack.FromClient, conntrack.Segment{Flags: packet.ACK, Seq: first, Next: first, Ack: isn + 1})
	p.noteTransition(flow, f, conntrack.SynReceived)
	flow.Refresh(p.now, &l.Timeouts)
	flow.Unlock()

	own, preface := &p.scratch.own, p.prefaceOf(l, &key)
	own.BuildSegment(to, &packet.SegmentSpec{
		Flags: packet.ACK, Seq: first - uint32(len(preface)), Ack: isn + 1, Window: windowToBackend(c.window, &edits),
		Options: packet.Options{Stamped: edits.Flags&unstamped == 0, Stamp: c.Stamp, Echo: backend.Stamp},
	}, preface)
	p.originateTo(own, l, id, &key)

	// A SYN's window is never scaled.
	window := max(scaled(h.Window(), 0, scaleAtClient(&edits)), 1)
	own.BuildSegment(key.Reverse(), &packet.SegmentSpec{
		Flags: packet.ACK, Seq: c.cookie + 1, Ack: first, Window: window,
		Options: packet.Options{Stamped: c.Stamped, Stamp: backend.Stamp + clockOf(&edits), Echo: c.Stamp},
	}, nil)
	p.originateBack(own, &to)
}
