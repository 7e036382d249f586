package workerio

import "example.com/fwd/internal/xdp/xsk"

// Counters sums the counters of all workers. It is safe for concurrent use.
type Counters interface {
	// Listener sums a listener's traffic, and says how many of its flows the table
	// holds. While flows come and go that may be too many, but never too few.
	Listener(id uint16) (sum Traffic, tracked int)
	// Backend sums a backend's traffic.
	Backend(id uint32) Traffic
	// Load sums the flows of a backend that the workers count apart from its
	// balance.Load. That too may be too many, but never too few.
	Load(id uint32) (active, tracked int32)
	// Drops counts the dropped frames by reason. Reasons at zero are left out.
	Drops() map[string]uint64
	// Events counts what is notable but is no drop. Those at zero are left out.
	Events() map[string]uint64
	// Lasting is how many flows the table would never evict.
	Lasting() int
	// Replicas is how many of the table's flows are copies of other nodes' flows.
	Replicas() int
}

// Traffic counts the flows, IP packets and bytes of one ID since the start.
// In is from clients.
type Traffic struct {
	Flows, PacketsIn, BytesIn, PacketsOut, BytesOut uint64
}

// WorkerStats describes one worker.
type WorkerStats struct {
	ThreadID       int
	Received, Sent uint64
	Frames         xsk.FrameCounts
}

// CounterNames has every key that Drops and Events can have, in the workers' order.
type CounterNames struct {
	Drops, Events []string
}

// Of gives the names for the numbers in a trace.Outcome. The reason is empty if nothing was dropped.
func (n CounterNames) Of(drop uint8, eventBits uint64) (reason string, events []string) {
	if drop != 0 {
		reason = n.Drops[drop-1]
	}
	for kind, name := range n.Events {
		if eventBits&(1<<kind) != 0 {
			events = append(events, name)
		}
	}
	return reason, events
}
