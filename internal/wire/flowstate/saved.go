package flowstate

import (
	"time"

	"example.com/fwd/internal/wire/packet"
)

// Saved is a flow outside any table.
type Saved struct {
	Key, Reply packet.Tuple // Reply is zero unless Translated
	Service    uint16
	Backend    uint32
	State      State
	Translated bool
	// Sides is indexed by conntrack.Direction.
	Sides [2]Side
	Edits Edits
	// Remaining is the time until the flow expires.
	Remaining time.Duration
}

// Side is how far one end of a TCP flow has sent and acknowledged.
type Side struct {
	Next, Ack uint32
	FIN       bool
}

// Edits is what a pipeline keeps about the changes that it makes to a translated
// TCP flow's segments, beyond their addresses. The table gives it no meaning.
type Edits struct {
	// For bytes that go to the backend ahead of the client's first.
	ProxyHeaderEnd     uint32
	ProxyHeaderPending bool
	// For ends that have each shaken hands with the balancer.
	Flags, Scales, Clock uint8
	Offset               uint32
}

// Held is a number that a pipeline keeps in a flow whose backend has yet to answer.
type Held uint64
