package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// synRetryAfter is just under the second after which a client repeats its SYN.
const synRetryAfter = 900 * time.Millisecond

// countAnswerToSYN counts a refusal as a failure, unless the port need not be open. An acceptance
// ends a run of failures only on the port that failed, so that a busy port cannot hide a dead one.
func (v *view) countAnswerToSYN(flow *conntrack.Flow) {
	b, state := v.backend(flow), flow.State()
	switch load := b.Load; {
	case state == conntrack.Closed && !v.listener(flow).MayBeIdle(b):
		v.countFailure(flow)
	case state != conntrack.SynReceived || load.Failures.Load() == 0:
	case load.FailedPort.Load() == uint32(flow.Key().DstPort) && load.FailingUDPPort() == 0:
		load.Failures.Store(0)
	}
}

// countUnansweredSYN counts a failure if the backend has left a flow's SYN unanswered
// for too long. Only under NAT could the answer have been seen.
func (v *view) countUnansweredSYN(flow *conntrack.Flow) {
	if flow.Translated() && v.isIdle(flow, synRetryAfter) {
		v.countFailure(flow)
	}
}

// countFailure tells passive health checks of a failed connection, once for each flow.
func (v *view) countFailure(flow *conntrack.Flow) {
	if first := flow.Mark(); first {
		load := v.backend(flow).Load
		load.FailedPort.Store(uint32(flow.Key().DstPort))
		if startsRun := load.Failures.Add(1) == 1; startsRun {
			load.RefusedUDPPort.Store(0)
		}
	}
}

// countPortUnreachable counts each such error from a UDP flow's backend, because one sender may be
// all that it has. An idle port's error only adds to a run that another port has begun: a scan can
// use up the backend's rate limit, and leave few errors for the port that is dead.
func (v *view) countPortUnreachable(flow *conntrack.Flow, f *workerio.Frame) {
	switch b := v.backend(flow); {
	case f.From != conntrack.FromBackend || f.Src != b.Addr || flow.Protocol() != packet.UDP || !f.IsPortUnreachable():
	case !v.listener(flow).MayBeIdle(b):
		b.Load.Failures.Add(1)
		b.Load.RefusedUDPPort.Store(uint32(flow.Key().DstPort))
	case b.Load.FailingUDPPort() != 0:
		b.Load.Failures.Add(1)
	}
}
