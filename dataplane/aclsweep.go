package dataplane

import "example.com/fwd/internal/worker/snapshot"

// recheckStep is how many flows are judged between two batches.
const recheckStep = 128

// recheck is a pipeline's pass over its flows after a change of the rules.
type recheck struct {
	workers    int32
	generation *snapshot.ACLGeneration
	passed     int
	done       bool
}

// recheckACL does a step of that pass, and reports whether there was one to do.
func (p *Pipeline) recheckACL() bool {
	r, change := &p.recheck, p.snap.ACL
	if change == nil {
		return false
	}
	if r.generation != change {
		r.generation, r.passed, r.done = change, 0, false
		change.Adopted.Add(1)
	}
	// A worker with older rules could still open a flow behind the pass, and each
	// flow may need two resets.
	if r.done || change.Adopted.Load() < r.workers || !p.resetLimit.has(2*recheckStep, p.now) {
		return false
	}
	p.lane.Sweep(recheckStep, p.now+beyondAllDeadlines, p.inspectAndUnlock)
	if r.passed += recheckStep; r.passed >= p.lane.Extent() {
		r.done = true
		change.Enforced.Add(1)
	}
	return true
}
