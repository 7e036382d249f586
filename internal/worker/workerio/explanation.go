package workerio

import (
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/trace"
)

// Explanation is what would become of a client's next packet: one of its flow,
// if that is open, or else a flow's first.
type Explanation struct {
	Snapshot *snapshot.Snapshot
	// Listener is nil if nobody listens there, and nothing more is then known.
	Listener *snapshot.Listener
	// Flow is the one in the table. Its State is 0 if there is none.
	Flow flowrecord.Record
	// Tracked is set if the packet would be carried by that flow.
	Tracked bool
	// Choice is the backend that the policy would pick for a new flow.
	Choice balance.Preview
	// Place is where the listener's History puts the connection.
	Place balance.Place
	// SYNProxied is set if the SYN proxy would answer first. The rest is then
	// about what follows.
	SYNProxied bool
	// HasBackend is set if a backend was chosen.
	HasBackend bool
	Backend    uint32
	// Stateless is set if it would go there without a flow, for lack of room.
	Stateless bool
	Trace     trace.Entry
}
