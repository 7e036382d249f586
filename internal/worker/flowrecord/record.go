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
	// Server is the backend's address, which shows that its ID has not passed to another.
	Server packet.Addr
	Slot   uint32
	// ServerPort and Way stand in for the IDs on another node. Files have neither.
	ServerPort uint16
	Way        snapshot.Way
	// Copied marks another node's flow, and Borrowed one with another node's SNAT address.
	Copied, Borrowed bool
}

// Restored counts what became of the records that a table was given.
type Restored struct {
	Flows int
	// Unfit flows had expired, were there already, or have no place in the snapshot.
	Unfit int
	// NoRoom counts lasting flows that the table was too small for.
	NoRoom int
}
