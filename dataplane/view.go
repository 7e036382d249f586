package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// view is a pipeline's lowest layer: the snapshot and the time of the present
// batch, the flow table, and the worker's counters.
type view struct {
	snap     *snapshot.Snapshot
	now      time.Duration
	flows    *conntrack.Table
	counters *counters
	workers  int32 // how many share the table
}

func (v *view) listener(flow *conntrack.Flow) *snapshot.Listener {
	return v.snap.Listeners[flow.Service()]
}

func (v *view) backend(flow *conntrack.Flow) *snapshot.Backend {
	return &v.snap.Backends[flow.Backend()]
}

// isIdle reports whether a flow has had no packet for so long.
func (v *view) isIdle(flow *conntrack.Flow, d time.Duration) bool {
	return flow.IdleFor(d, v.now, &v.listener(flow).Timeouts)
}

// isRemote reports whether an address can belong to another host. Answers to any other
// address would end up in this host's own stack.
func (v *view) isRemote(addr packet.Addr) bool {
	return addr.IsUnicast() && !v.snap.Addresses.Find(addr).Own
}

func keyOf(flow *conntrack.Flow, from conntrack.Direction) packet.Tuple {
	if from == conntrack.FromClient {
		return flow.Key()
	}
	return flow.ReplyKey()
}
