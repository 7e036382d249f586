package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// With tracking: on_change a connection gets a flow only if its slot has moved; see
// balance.History. In such a slot, a packet without a flow goes
//
//   - to the new owner if it is a SYN, unless the table is under pressure;
//   - otherwise to the earlier owner. So does a datagram, since none tells whether it is the first.
//
// Whatever goes to the earlier owner would still go there without its flow, until that owner is
// forgotten. A flow to the new owner is the sole record of its connection.

// placeOf is where a packet's listener has its connection, if that has no flow.
func (v *view) placeOf(f *workerio.Frame, l *snapshot.Listener) balance.Place {
	if f.FlowHash == 0 {
		f.FlowHash = flowHash(&f.Tuple)
	}
	r := v.pickRequestOf(f)
	return l.History.Lookup(&r)
}

func (v *view) hasEarlierOwner(f *workerio.Frame, l *snapshot.Listener) bool {
	return l.History != nil && v.placeOf(f, l).Earlier != balance.Nobody
}

// forwardSettled forwards a packet of an untracked listener if its slot is settled, with no look
// at the flow table.
func (p *Pipeline) forwardSettled(f *workerio.Frame) (reason dropReason, handled bool) {
	place := p.placeOf(f, f.Listener)
	if !place.Settled || place.Owner == balance.Nobody {
		return noDrop, false
	}
	if reason := p.screen(f); reason != noDrop {
		return reason, true
	}
	return p.sendUntracked(f, place.Owner), true
}

func (s *sender) sendUntracked(f *workerio.Frame, backend uint32) dropReason {
	s.counters.addPacket(f.Listener.ID, backend, f.From, f.Len())
	if f.Listener.Untracked && isInitialSYN(f) {
		s.counters.addAttempt(f.Listener.ID, backend, workerio.SYN)
	}
	if f.Plain != nil && !needsMSSClamp(f, f.Listener) {
		if adjacency := s.rewritePlain(nil, f, f.Listener, &s.snap.Backends[backend]); adjacency != nil {
			return s.sendRewritten(f, adjacency)
		}
	}
	return s.sendDirect(f, f.Listener, backend)
}

// untrackedBackend is where a connection is that has no flow.
func untrackedBackend(l *snapshot.Listener, r balance.Request) (uint32, bool) {
	if earlier := l.History.Lookup(&r).Earlier; earlier != balance.Nobody {
		return earlier, true
	}
	return l.Picker.PickStateless(r)
}

// predecessorFor returns the untracked listener that a packet without a flow belongs to, if its
// own has replaced that one.
func (p *Pipeline) predecessorFor(f *workerio.Frame) *snapshot.Listener {
	if f.Listener.Replaces == nil || isInitialSYN(f) || p.synProxy.returnsCookie(f) {
		return nil
	}
	return predecessorOf(f.Listener, &f.Tuple, p.pickRequestOf(f))
}

func predecessorOf(l *snapshot.Listener, key *packet.Tuple, r balance.Request) *snapshot.Listener {
	for _, old := range l.Replaces {
		if old.Covers(key) && old.History.Lookup(&r).Earlier != balance.Nobody {
			return old
		}
	}
	return nil
}

// needsFlow reports whether a packet is a SYN that must not go where its connection would
// without a flow: to a predecessor, to a backend that is down, or to the last of a pool.
func (v *view) needsFlow(f *workerio.Frame) bool {
	l := f.Listener
	if l.History == nil && l.Replaces == nil || !isInitialSYN(f) {
		return false
	}
	earlier := v.placeOf(f, l).Earlier
	return l.Replaces != nil || earlier != balance.Nobody && (v.snap.Backends[earlier].State == snapshot.Failing || l.Picker.Len() == 0)
}

// secureOldConnection sees to it that a connection at an earlier owner stays there, though its next
// packet may be long in coming. One forged packet takes a lasting flow only while there is ample room.
func (t *tracker) secureOldConnection(flow *conntrack.Flow, f *workerio.Frame) {
	switch {
	case t.lastingFlows() >= t.occupancy.capacity/2 || f.Proto == packet.UDP && t.underPressure():
		f.Listener.History.Rely()
	case f.Proto == packet.TCP:
		t.track(flow, f, f.Listener) // the caller does so again, which establishes it
	}
}

func isInitialSYN(f *workerio.Frame) bool { return f.Proto == packet.TCP && f.TCP().IsInitialSYN() }
