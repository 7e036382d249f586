package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/natport"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// tracker is the layer of a pipeline that creates, updates and removes flows, and
// accounts for all that they hold: SNAT ports, cache entries, persistence and backend load.
type tracker struct {
	sender
	offloader  offloader
	lane       *conntrack.Lane
	occupancy  *occupancy
	tombstones *tombstones
	holds      []balance.Hold // by slot; touched only for the flows of pools with persistence
	tokens     acl.Leases
	ports      natport.Leases

	resetLimit               tokenBucket // for the resets that end flows
	evictedAt, seizeFailedAt time.Duration
	quicScratch              quiclb.Scratch
}

func segmentOf(f *workerio.Frame) conntrack.Segment {
	h := f.TCP()
	return conntrack.Segment{Flags: h.Flags(), Seq: h.Seq(), Next: h.NextSeq(), Ack: h.Ack()}
}

// track moves a flow's state and timeout on by one packet.
func (t *tracker) track(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) {
	before := flow.State()
	switch {
	case before == conntrack.Confirmed:
	case f.Proto == packet.UDP:
		if before == conntrack.Fresh || t.mayConfirm(flow, f) {
			flow.TrackUDP()
		}
	case before == conntrack.SynSent:
		t.countSYN(flow, f, l)
		t.countUnansweredSYN(flow)
		if t.mayEstablish(flow, f) {
			flow.TrackTCP(f.From, segmentOf(f))
		}
	case before <= conntrack.SynReceived:
		t.countSYN(flow, f, l)
		fallthrough
	default:
		flow.TrackTCP(f.From, segmentOf(f))
	}
	if flow.State() != before {
		t.countTransition(flow, f, before)
	}
	flow.Refresh(t.now, &l.Timeouts)
	if t.offloader.cache != nil {
		t.offloader.maybeOffload(flow, f.From, f.Hash)
	}
}

// countTransition updates the table's occupancy, the backend's load, and its count of
// failed connections after a flow has changed state.
func (t *tracker) countTransition(flow *conntrack.Flow, f *workerio.Frame, before conntrack.State) {
	state := flow.State()
	t.updateOccupancy(flow, before, state)
	if state == conntrack.Closing {
		t.limitSparing(flow)
	}
	switch {
	case state.Open() && !before.Open():
		t.countActive(flow.Backend(), 1)
	case !state.Open() && before.Open():
		t.countActive(flow.Backend(), -1)
	}
	if before.Opening() {
		t.countHandshakeStep(flow, f)
	}
	if before == conntrack.SynSent && f.From == conntrack.FromBackend {
		t.countAnswerToSYN(flow)
	}
}

// removeAndUnlock deletes a flow and gives back all that it holds.
func (t *tracker) removeAndUnlock(flow *conntrack.Flow) {
	l, id := t.listener(flow), flow.Backend()
	t.offloader.uncache(flow, cached)
	t.countUnfinished(flow)
	t.updateOccupancy(flow, flow.State(), conntrack.Fresh)
	if flow.State().Lasting() && flow.Protocol() == packet.TCP {
		t.addTombstones(flow)
	}
	open, wasReplica := flow.State().Open(), isReplica(flow)
	source, port := t.snatPortOf(flow)
	t.flows.Remove(flow)
	if source != nil {
		source.Ports.Release(port)
	}
	if wasReplica {
		t.occupancy.replicas.Add(-1)
	} else if open {
		t.countActive(id, -1)
	}
	t.countTracked(id, -1)
	t.counters.listeners[l.ID].closed++
}
