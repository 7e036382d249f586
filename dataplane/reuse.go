package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A new connection may reuse the addresses and ports of a flow that is still in the
// table. It must not inherit that flow. Yet a late or forged SYN must not end a live
// connection.

// replacesFlow reports whether a client's SYN replaces the flow that has its key.
func (v *view) replacesFlow(f *workerio.Frame, flow *conntrack.Flow) bool {
	state, backendState := flow.State(), v.backend(flow).State
	moved := backendState != snapshot.Serving || flow.Service() != f.Listener.ID
	repeated := flow.Repeats(conntrack.FromClient, segmentOf(f))
	switch {
	case state == conntrack.Closed || backendState == snapshot.Failing:
		return true
	case !flow.Translated(): // fwd sees no replies, so a flow that the backend reset looks established
		return moved || !repeated
	case state.Opening():
		return moved && (state == conntrack.SynSent || !repeated)
	}
	return false // probeConnAndUnlock will find out
}

// isAfterClose reports whether a backend's segment matches a closed flow, but belongs
// to a later connection. That happens under nat when the client addresses the backend
// directly, and when an earlier connection's reset overtakes the answer to a SYN.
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

// isOtherHandshake reports whether a SYN or SYN-ACK matches an established NAT flow,
// but does not repeat the handshake that opened it.
func isOtherHandshake(f *workerio.Frame, flow *conntrack.Flow) bool {
	if !flow.State().Lasting() || !flow.Translated() {
		return false
	}
	return f.From == conntrack.FromClient || !flow.Repeats(f.From, segmentOf(f))
}

// probeConnAndUnlock handles a SYN or SYN-ACK that suggests that its flow's connection
// is gone. It holds the packet back, and sends the ends an outdated segment of the old
// connection instead. An end that has the connection answers with an ACK, and one that
// has not with a reset (RFC 9293, section 3.5.1). The reset closes the flow, and the
// new connection succeeds at its next try.
//
// The segments have no timestamp, against RFC 7323, section 3.2: the flow keeps none,
// and the SYN's may come from another clock.
func (s *sender) probeConnAndUnlock(flow *conntrack.Flow, f *workerio.Frame) dropReason {
	l, id, to := s.listener(flow), flow.Backend(), translatedTuple(flow, conntrack.FromClient)
	var seen flowstate.Saved
	flow.Save(&seen, s.now)
	flow.Unlock()
	s.counters.addPacket(l.ID, id, f.From, f.Len())
	atClient, atBackend, own := seen.Sides[conntrack.FromClient].Ack, seen.Sides[conntrack.FromBackend].Ack, &s.generated
	own.BuildTCP(to, packet.ACK, atBackend-1-packet.MaxProxyHeaderSize, atClient)
	s.originateToBackend(own, l, id, &seen.Key)
	if f.From == conntrack.FromClient {
		own.BuildTCP(seen.Key.Reverse(), packet.ACK, atClient+seen.Edits.SeqOffset-1, atBackend)
		s.originateToClient(own, &to)
	}
	return noDrop
}
