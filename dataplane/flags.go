package dataplane

import "example.com/fwd/conntrack"

// The bits of a flow's Notes, the byte that conntrack keeps for the pipeline.
const (
	// The flow cache has an entry for this direction.
	cachedFromClient  = 1 << 0
	cachedFromBackend = 1 << 1
	cached            = cachedFromClient | cachedFromBackend

	// Three bits count packets, until the flow is busy enough to be cached.
	oneHit   = 1 << 2
	hitCount = 7 * oneHit

	spliced     = 1 << 5 // the SYN proxy opened the flow
	replica     = 1 << 6 // the flow is another node's
	foreignSNAT = 1 << 7 // its SNAT address is another node's, so it holds no port here
	// soleRecord is the same bit in an untranslated flow. Without the flow, its connection would go
	// to another backend.
	soleRecord = foreignSNAT
)

// The bits of a spliced flow's flowstate.Edits.Flags. They are a stored format.
const (
	isSpliced    = 1 << iota
	connecting   // the backend has not answered yet, and Edits.Offset is the cookie
	clientScales // the client agreed to window scaling
	noTimestamps // one end has not agreed to timestamps
	noSACK       // one end has not agreed to SACK
	noDataAcked  // neither end has acknowledged data, so the backend may still be in its handshake
)

// hasFlag reports whether any of the given bits is set in a flow's Notes.
func hasFlag(flow *conntrack.Flow, flags uint8) bool { return *flow.Notes()&flags != 0 }

func cachedBit(from conntrack.Direction) uint8 { return cachedFromClient << from }

func isReplica(flow *conntrack.Flow) bool { return hasFlag(flow, replica) }

// isConnecting reports whether the SYN proxy still waits for the flow's backend.
func isConnecting(flow *conntrack.Flow) bool {
	return hasFlag(flow, spliced) && flow.Edits().Flags&connecting != 0
}
