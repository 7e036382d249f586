package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
)

// synRetryAfter is just under the second after which a client repeats its SYN.
const synRetryAfter = 900 * time.Millisecond

// countAnswerToSYN counts a refusal as a failure. An acceptance ends a run of them.
func (v *view) countAnswerToSYN(flow *conntrack.Flow) {
	load, state := v.backend(flow).Load, flow.State()
	if state == conntrack.Closed {
		v.countFailure(flow)
	} else if state == conntrack.SynReceived && load.Failures.Load() != 0 {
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
		v.backend(flow).Load.Failures.Add(1)
	}
}
