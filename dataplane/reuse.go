package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A new connection may have the addresses and ports of a flow that is still in
// the table. It must not inherit that flow, and yet a SYN that is late or forged
// must not end a connection that lives.

// replacesFlow reports whether a client's SYN ends the flow that has its key.
func (p *Pipeline) replacesFlow(f *workerio.Frame, flow *conntrack.Flow) bool {
	state, backendState := flow.State(), p.snap.Backends[flow.Backend()].State
	moved := backendState != snapshot.Serving || flow.Service() != f.Listener.ID
	repeated := flow.Repeats(conntrack.FromClient, segmentOf(f))
	switch {
	case state == conntrack.Closed || backendState == snapshot.Failing:
		return true
	case !flow.Translated(): // without replies in sight, a flow that the backend reset looks established
		return moved || !repeated
	case state.Opening():
		return moved && (state == conntrack.SynSent || !repeated)
	}
	return false // the ends are asked
}

// isAfterClose reports whether a backend's segment has the reply key of a closed
// flow, but is of a later connection. Under nat the client may have addressed the
// backend itself. Or a reset of an earlier connection has overtaken the answer to a SYN.
func isAfterClose(f *workerio.Frame, flow *conntrack.Flow) bool {
	if flow.State() != conntrack.Closed {
		return false
	}
	h := f.TCP()
	return h.Flags()&packet.SYN != 0 || h.Flags()&packet.ACK != 0 && !flow.Acknowledges(h.Ack())
}

func carriesSYN(f *workerio.Frame) bool {
	return f.Proto == packet.TCP && f.TCP().Flags()&packet.SYN != 0
}

// isOtherHandshake reports whether a SYN or SYN-ACK is part of another handshake
// than that of its flow, which is translated and seems open.
func isOtherHandshake(f *workerio.Frame, flow *conntrack.Flow) bool {
	if !flow.State().Lasting() || !flow.Translated() {
		return false
	}
	return f.From == conntrack.FromClient || !flow.Repeats(f.From, segmentOf(f))
}

// probeConnAndUnlock takes a SYN or SYN-ACK that may show that its flow's connection is
// gone, and unlocks the flow. In its place the ends get an outdated segment of that
// connection. An end that has the connection answers with an ACK, and one that has
// not with a reset (RFC 9293, section 3.5.1). The reset closes the flow, and the
// new connection succeeds at its next try.
//
// The segments have no timestamp, against RFC 7323, section 3.2: the flow keeps
// none, and the SYN's may be of another clock.
func (p *Pipeline) probeConnAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l, id, to := p.snap.Listeners[flow.Service()], flow.Backend(), translatedTuple(flow, conntrack.FromClient)
	var seen flowstate.Saved
	flow.Save(&seen, p.now)
	flow.Unlock()
	p.counters.addPacket(l.ID, id, f.From, f.Len())
	atClient, atBackend, own := seen.Sides[conntrack.FromClient].Ack, seen.Sides[conntrack.FromBackend].Ack, &p.scratch.generated
	own.BuildTCP(to, packet.ACK, atBackend-1-packet.MaxProxySize, atClient)
	p.originateToBackend(own, l, id, &seen.Key)
	if f.From == conntrack.FromClient {
		own.BuildTCP(seen.Key.Reverse(), packet.ACK, atClient+seen.Edits.Offset-1, atBackend)
		p.originateToClient(own, &to)
	}
	return noDrop
}
