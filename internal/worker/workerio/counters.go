package workerio

import "example.com/fwd/internal/xdp/xsk"

// Counters sums the counters of all workers. It is safe for concurrent use.
type Counters interface {
	// Listener sums a listener's traffic, and says how many of its flows the table
	// holds. While flows come and go that may be too many, but never too few.
	Listener(id uint16) (sum Traffic, tracked int)
	// TurnedAwayFor names the drop reason of a listener's recent TurnedAway.
	TurnedAwayFor(id uint16) string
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
	Attempts                                        [Outcomes]uint64
}

// Outcome is a step or an end of a client's attempt to connect.
type Outcome int

// The outcomes. All but the last are of TCP handshakes.
const (
	SYN      Outcome = iota // each one, also a repeated one
	Answered                // by the backend, which only NAT sees
	Refused                 // likewise
	Aborted                 // by the client's reset, which shows that it got an answer
	Completed
	Failed     // refused, or given up unfinished
	TurnedAway // for want of a backend or of room
	Outcomes
)

// Plus adds two counts.
func (t Traffic) Plus(other Traffic) Traffic {
	return t.combine(other, func(a, b uint64) uint64 { return a + b })
}

// Minus returns what has been counted since an earlier reading. Nothing goes below zero.
func (t Traffic) Minus(earlier Traffic) Traffic {
	return t.combine(earlier, func(a, b uint64) uint64 { return a - min(a, b) })
}

func (t Traffic) combine(o Traffic, f func(a, b uint64) uint64) Traffic {
	t.Flows, t.PacketsIn, t.BytesIn = f(t.Flows, o.Flows), f(t.PacketsIn, o.PacketsIn), f(t.BytesIn, o.BytesIn)
	t.PacketsOut, t.BytesOut = f(t.PacketsOut, o.PacketsOut), f(t.BytesOut, o.BytesOut)
	for i := range t.Attempts {
		t.Attempts[i] = f(t.Attempts[i], o.Attempts[i])
	}
	return t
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
