// Package flowrecord defines a flow's form outside the table, for files, listings, upgrades and
// peers. Record is that form, and Table is how the control plane reads and writes a running
// engine's flows.
package flowrecord

import (
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// Record is one flow.
type Record struct {
	flowstate.Saved // its State is 0 if the slot is empty
	// BackendAddr lets a reader check that the backend's ID has not been reused.
	BackendAddr packet.Addr
	Slot        uint32
	// Another node has other IDs, and uses BackendPort and Mode to find them. Files store neither.
	BackendPort uint16
	Mode        snapshot.ForwardingMode
	// Replica marks another node's flow, and ForeignSNAT a flow with another node's SNAT address.
	Replica, ForeignSNAT bool
	// EndIsFinal is set only by SyncChanges, if since its last visit the slot's flow was adopted or
	// was killed by order. If that flow is closed or gone, its connection has ended for every node.
	EndIsFinal bool
}

// RestoreStats counts what became of the records that a table was given.
type RestoreStats struct {
	Flows int
	// Skipped counts flows that had expired, were already present, or do not match the snapshot.
	Skipped int
	// TableFull counts lasting flows that the table was too small for.
	TableFull int
}
