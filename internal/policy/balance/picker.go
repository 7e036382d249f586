// Package balance chooses a backend for each new flow or request. It knows
// nothing of packets. The control plane builds an immutable Picker; any number
// of workers then use it without allocating or waiting for the control plane.
//
// Start at Picker.Pick, in picker.go. NewPicker is in spec.go, the policies in
// policy.go, client persistence in persistent.go and home.go, and the earlier owners of a table's slots in history.go.
package balance

import (
	"net/netip"
	"time"

	"example.com/fwd/maglev"
)

// Request is what a policy may know of a new flow.
type Request struct {
	FlowHash uint64 // maglev.FlowHash of the client's direction
	Source   netip.Addr
	Now      time.Duration // on the clock of Now
	// CallerCounts says that the caller counts the flow in its own memory, so that Pick
	// need not add to Load.Active. It is ignored if the picker UsesLoad.
	CallerCounts bool
}

// Outcome says whether Pick found a backend, or why not.
type Outcome uint8

// The outcomes of Pick.
const (
	Picked    Outcome = iota
	NoBackend         // there is none to choose from
	AllFull           // each one is at its MaxConnections or MaxRate
)

// none stands for no member where an index is expected.
const none = -1

// Picker applies one policy to one set of backends. A nil Picker has none.
type Picker struct {
	policy   policy
	usesLoad bool
	members  []member // sorted by name
	turn     *turnCounter
	affinity *Affinity
	draining []member // only with an affinity
	homes    homes
	Tables
}

// Pick chooses the backend of a new flow. On Picked it has added 1 to that
// backend's Load.Active, and the caller subtracts it when the flow closes;
// but see Request.CallerCounts.
//
// A backend at its limit is skipped. AllFull is returned only after every backend's
// counter has been read.
func (p *Picker) Pick(r Request) (id uint32, o Outcome) {
	if p.persists(&r) {
		return p.pickPersistent(&r)
	}
	if p == nil || len(p.members) == 0 {
		return 0, NoBackend
	}
	i := p.admit(&r)
	if i == none {
		return 0, AllFull
	}
	return p.members[i].id, Picked
}

// PickStateless chooses the backend of an untracked flow: the one that persistence
// remembers, or else the Maglev table's, whatever the policy. It changes nothing and
// ignores MaxConnections. ok is false if there is none.
func (p *Picker) PickStateless(r Request) (id uint32, ok bool) {
	if p.persists(&r) {
		if i := p.remembered(&r); i != none {
			return p.backendAt(i).id, true
		}
	}
	if p == nil || len(p.members) == 0 {
		return 0, false
	}
	return p.members[p.table.Lookup(p.hash(&r))].id, true
}

// Prefetch starts loading what Predict and Pick will read for a flow's hash.
func (p *Picker) Prefetch(flowHash uint64) {
	if p.followsFlowHash() {
		p.table.Prefetch(flowHash)
	}
}

// Predict guesses what Pick will return, if the policy needs only the flow's hash.
func (p *Picker) Predict(flowHash uint64) (id uint32, ok bool) {
	if !p.followsFlowHash() {
		return 0, false
	}
	return p.members[p.table.Lookup(flowHash)].id, true
}

func (p *Picker) followsFlowHash() bool { return p != nil && p.policy == byFlow && len(p.members) > 0 }

// UsesLoad reports whether the choice depends on the backends' loads.
func (p *Picker) UsesLoad() bool { return p.usesLoad }

// take counts a flow on a member, unless that is full.
func (p *Picker) take(i int, r *Request) bool {
	if r.CallerCounts && !p.usesLoad {
		return true
	}
	return p.backendAt(i).admit()
}

// Stateless reports whether Pick agrees with PickStateless while no backend is full.
func (p *Picker) Stateless() bool {
	return p != nil && (p.policy == byFlow || p.policy == bySource)
}

// BySource reports whether the table is read by the client's address alone.
func (p *Picker) BySource() bool { return p.policy == bySource }

// Persists reports whether the picker remembers its clients.
func (p *Picker) Persists() bool { return p.affinity != nil }

func (p *Picker) persists(r *Request) bool {
	return p != nil && p.affinity != nil && r.Source.IsValid()
}

func (p *Picker) hash(r *Request) uint64 {
	if p.policy == bySource {
		// A dual-stack socket reports IPv4 clients in mapped form.
		return maglev.SourceHash(r.Source.Unmap())
	}
	return r.FlowHash
}
