package flowstate

import (
	"time"

	"example.com/fwd/internal/wire/packet"
)

// Saved is a copy of a flow, outside any table.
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

// Edits is the state for rewriting a translated TCP flow's segments, beyond their addresses. The
// table only stores it, and the pipeline interprets it.
type Edits struct {
	// For the PROXY header, which is inserted before the client's first byte.
	ProxyHeaderEnd     uint32
	ProxyHeaderPending bool
	// For the SYN proxy, which shakes hands with each end separately.
	Flags, WindowScales, TSOffset uint8
	SeqOffset                     uint32
}

// PendingSYN is the client's handshake parameters, packed by the SYN proxy. A flow stores them
// until its backend answers.
type PendingSYN uint64
