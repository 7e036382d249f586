package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// synRetryAfter is just under the second after which a client repeats its SYN.
const synRetryAfter = 900 * time.Millisecond

func segmentOf(f *workerio.Frame) conntrack.Segment {
	h := f.TCP()
	return conntrack.Segment{Flags: h.Flags(), Seq: h.Seq(), Next: h.Next(), Ack: h.Ack()}
}

// track moves a flow's state and timeout on by one packet.
func (p *Pipeline) track(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) {
	before := flow.State()
	switch {
	case before == conntrack.Confirmed:
	case f.Proto == packet.UDP:
		if before == conntrack.Fresh || p.mayConfirm(flow, f) {
			flow.TrackUDP()
		}
	case before == conntrack.SynSent:
		if p.countUnansweredSYN(flow); p.mayEstablish(flow, f) {
			flow.TrackTCP(f.From, segmentOf(f))
		}
	default:
		flow.TrackTCP(f.From, segmentOf(f))
	}
	if flow.State() != before {
		p.countTransition(flow, f, before)
	}
	flow.Refresh(p.now, &l.Timeouts)
	if p.cache != nil {
		p.maybeOffload(flow, f.From, f.Hash)
	}
}

// countTransition keeps the backend's load and its run of failures up to date.
func (p *Pipeline) countTransition(flow *conntrack.Flow, f *workerio.Frame, before conntrack.State) {
	load, state := p.snap.Backends[flow.Backend()].Load, flow.State()
	p.updateOccupancy(flow, before, state)
	switch {
	case state.Open() && !before.Open():
		p.countActive(flow.Backend(), 1)
	case !state.Open() && before.Open():
		p.countActive(flow.Backend(), -1)
	}
	if before != conntrack.SynSent || f.From != conntrack.FromBackend {
		return
	}
	if state == conntrack.Closed && flow.Mark() {
		load.Failures.Add(1)
	} else if state == conntrack.SynReceived && load.Failures.Load() != 0 {
		load.Failures.Store(0)
	}
}

// countUnansweredSYN counts a SYN that the backend has left unanswered, once.
func (p *Pipeline) countUnansweredSYN(flow *conntrack.Flow) {
	if flow.Translated() && flow.IdleFor(synRetryAfter, p.now, &p.snap.Listeners[flow.Service()].Timeouts) && flow.Mark() {
		p.snap.Backends[flow.Backend()].Load.Failures.Add(1)
	}
}

// isStale reports whether a packet must not follow the flow that has its key.
func (p *Pipeline) isStale(flow *conntrack.Flow, f *workerio.Frame) bool {
	l, backendState := p.snap.Listeners[flow.Service()], p.snap.Backends[flow.Backend()].State
	switch {
	case flow.Expired(p.now) || backendState == snapshot.Ended || l.Ended:
		return true
	case f.From == conntrack.FromBackend:
		return isAfterClose(f, flow)
	case f.Proto == packet.UDP && l.QUIC != nil:
		return p.isStaleQUIC(flow, l, f)
	case f.Proto == packet.UDP:
		return backendState == snapshot.Failing
	}
	return f.TCP().Opens() && p.replacesFlow(f, flow)
}

// hasEnded reports whether the control plane has called time on the flow.
func (p *Pipeline) hasEnded(flow *conntrack.Flow) bool {
	return p.snap.Backends[flow.Backend()].State == snapshot.Ended || p.snap.Listeners[flow.Service()].Ended || p.aclDrop(flow) != noDrop
}

// removeAndUnlock deletes a locked flow and gives back all that it holds.
func (p *Pipeline) removeAndUnlock(flow *conntrack.Flow) {
	l, id := p.snap.Listeners[flow.Service()], flow.Backend()
	p.withdraw(flow, cached)
	p.updateOccupancy(flow, flow.State(), conntrack.Fresh)
	if flow.State().Lasting() && flow.Protocol() == packet.TCP {
		p.addTombstones(flow)
	}
	open, wasReplica := flow.State().Open(), isReplica(flow)
	source, port := p.snatPortOf(flow)
	if p.flows.Remove(flow); source != nil {
		source.Ports.Release(port)
	}
	if wasReplica {
		p.occupancy.replicas.Add(-1)
	} else if open {
		p.countActive(id, -1)
	}
	p.countTracked(id, -1)
	p.counters.listeners[l.ID].closed++
}
