package snapshot

import (
	"sync/atomic"

	"example.com/fwd/internal/policy/acl"
)

// ACLGeneration stands for one version of the access rules. It lives as long as they
// are unchanged, and the workers note in it how far they have applied them.
type ACLGeneration struct {
	// Common is the gate of traffic whose service is not known.
	Common *acl.Gate
	// Adopted counts the workers that check new flows against these rules, and
	// Enforced those that have also ended the older flows that the rules deny.
	Adopted, Enforced atomic.Int32
}
