package flowrecord

import "time"

// RefreshInterval is how often an owner repeats each flow to its peers.
const RefreshInterval = time.Minute

// SyncOp is what a peer says of a flow. The values are a wire format.
type SyncOp uint8

// The verbs.
const (
	Claimed SyncOp = iota + 1 // it has begun to carry the flow
	Renewed                   // it still carries it
	Relayed                   // it has a copy
	Closed                    // it saw the connection end
	Dropped                   // it no longer has the flow, which may live on elsewhere
)

// Ends reports whether only the flow's key comes with the verb.
func (v SyncOp) Ends() bool { return v >= Closed }

// SyncMessage is a peer's word on one flow.
type SyncMessage struct {
	Record
	Op SyncOp
}

// SyncFailures counts the flows of peers that were not copied.
type SyncFailures struct {
	NoBackend uint64 // the snapshot has no listener or backend for them
	TableFull uint64
	Conflict  uint64 // one of the node's own has the key or the SNAT port
}
