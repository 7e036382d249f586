package flowrecord

import "time"

// RefreshInterval is how often a flow's owner sends it to its peers again.
const RefreshInterval = time.Minute

// SyncOp is the operation of a SyncMessage. The values are a wire format.
type SyncOp uint8

// The operations, each of which says something about the sender.
const (
	SyncNew    SyncOp = iota + 1 // it has become the flow's owner
	SyncUpdate                   // it still carries the flow
	SyncRelay                    // it has only a replica
	SyncClose                    // it saw the connection end
	SyncDelete                   // it no longer has the flow, which may live on elsewhere
)

// IsEnd reports whether the operation ends a flow. Only the key of such a message is meaningful.
func (op SyncOp) IsEnd() bool { return op >= SyncClose }

// SyncMessage tells a peer about one flow.
type SyncMessage struct {
	Record
	Op SyncOp
}

// SyncFailures counts the peers' flows that could not be replicated.
type SyncFailures struct {
	NoBackend uint64 // the snapshot has no listener or backend for them
	TableFull uint64
	Conflict  uint64 // a local flow has the key or the SNAT port
}
