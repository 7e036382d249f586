package snapshot

import (
	"sync/atomic"

	"example.com/fwd/internal/policy/acl"
)

// ACLGeneration stands for one state of the listeners' gates. It outlives snapshots,
// for the sake of what the workers count in it.
type ACLGeneration struct {
	// Common is the gate of traffic whose service is not known.
	Common *acl.Gate
	// How many workers judge new flows by these rules, and how many have ended
	// their older flows that these deny.
	Adopted, Enforced atomic.Int32
}
