package flowrecord

import "time"

// RenewalPeriod is how often an owner repeats each flow to its peers.
const RenewalPeriod = time.Minute

// Verb is what a peer says of a flow. The values are a wire format.
type Verb uint8

// The verbs.
const (
	Claimed Verb = iota + 1 // it has begun to carry the flow
	Renewed                 // it still carries it
	Relayed                 // it has a copy
	Closed                  // it saw the connection end
	Dropped                 // it no longer has the flow, which may live on elsewhere
)

// Ends reports whether only the flow's key comes with the verb.
func (v Verb) Ends() bool { return v >= Closed }

// Notice is a peer's word on one flow.
type Notice struct {
	Record
	Verb Verb
}

// Refusals counts the flows of peers that were not copied.
type Refusals struct {
	Unplaced uint64 // the snapshot has no listener or backend for them
	NoRoom   uint64
	Clashed  uint64 // one of the node's own has the key or the SNAT port
}
