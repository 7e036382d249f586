// Package flowrecord is flows outside the table: on their way to a file, a
// listing, another process or another node.
package flowrecord

import (
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// Record is one flow.
type Record struct {
	flowstate.Saved // its State is 0 if the slot is empty
	// BackendAddr is the backend's address, which shows that its ID has not passed to another.
	BackendAddr packet.Addr
	Slot        uint32
	// BackendPort and Way stand in for the IDs on another node. Files have neither.
	BackendPort uint16
	Mode        snapshot.ForwardingMode
	// Replica marks another node's flow, and Borrowed one with another node's SNAT address.
	Replica, ForeignSNAT bool
}

// RestoreStats counts what became of the records that a table was given.
type RestoreStats struct {
	Flows int
	// Skipped flows had expired, were there already, or have no place in the snapshot.
	Skipped int
	// TableFull counts lasting flows that the table was too small for.
	TableFull int
}
