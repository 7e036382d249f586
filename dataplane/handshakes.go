package dataplane

import (
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// attempts counts what becomes of the clients of one listener or backend. It fills a cache line.
type attempts struct {
	byOutcome [workerio.Outcomes]uint64
	// turnedAwayFor is the dropReason of a listener's latest TurnedAway.
	turnedAwayFor uint64
}

func (a *attempts) addTo(t *workerio.Traffic) {
	for outcome := range a.byOutcome {
		t.Attempts[outcome] += atomic.LoadUint64(&a.byOutcome[outcome])
	}
}

func (c *counters) addAttempt(listener uint16, backend uint32, outcome workerio.Outcome) {
	c.listenerAttempts[listener].byOutcome[outcome]++
	c.backendAttempts[backend%snapshot.MaxBackends].byOutcome[outcome]++
}

func (v *view) countAttempt(flow *conntrack.Flow, outcome workerio.Outcome) {
	v.counters.addAttempt(flow.Service(), flow.Backend(), outcome)
}

// countSYN counts a SYN that ought to lead to a connection. At a port that may be closed, only
// one that the client has had to repeat does.
func (v *view) countSYN(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) {
	if f.From == conntrack.FromClient && f.TCP().IsInitialSYN() && (flow.State() != conntrack.Fresh || !l.MayBeIdle(v.backend(flow))) {
		v.countAttempt(flow, workerio.SYN)
	}
}

// countHandshakeStep follows a change of state of a flow that was in its handshake.
func (v *view) countHandshakeStep(flow *conntrack.Flow, f *workerio.Frame) {
	switch state := flow.State(); {
	case state == conntrack.SynReceived:
		v.countAttempt(flow, workerio.Answered)
	case state != conntrack.Closed:
		v.countAttempt(flow, workerio.Completed)
	case f.From == conntrack.FromClient:
		v.countAttempt(flow, workerio.Aborted)
	default:
		v.countAttempt(flow, workerio.Refused)
		v.countAttempt(flow, workerio.Failed)
	}
}

// countUnfinished is for a flow that is being removed. One that a stray ACK opened had no handshake.
func (v *view) countUnfinished(flow *conntrack.Flow) {
	if flow.State().Opening() && !isReplica(flow) {
		if acknowledged, _ := flow.Sequences(); flow.Translated() || acknowledged == 0 {
			v.countAttempt(flow, workerio.Failed)
		}
	}
}

// countTurnedAway counts a packet that would have opened a flow, unless a rule has refused it. It returns reason.
func (v *view) countTurnedAway(f *workerio.Frame, reason dropReason) dropReason {
	if !reason.isFlowLimit() && (f.Proto != packet.TCP || f.TCP().IsInitialSYN() || f.Listener.Mode.IsNAT()) {
		a := &v.counters.listenerAttempts[f.Listener.ID]
		a.byOutcome[workerio.TurnedAway]++
		a.turnedAwayFor = uint64(reason)
	}
	return reason
}

func (t stats) TurnedAwayFor(listener uint16) string {
	var busiest *attempts
	for i := range t.counters.Items {
		a := &t.counters.Items[i].listenerAttempts[listener]
		if busiest == nil || atomic.LoadUint64(&a.byOutcome[workerio.TurnedAway]) > atomic.LoadUint64(&busiest.byOutcome[workerio.TurnedAway]) {
			busiest = a
		}
	}
	return dropNames[atomic.LoadUint64(&busiest.turnedAwayFor)]
}
