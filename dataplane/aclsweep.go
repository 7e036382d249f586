package dataplane

import "example.com/fwd/internal/worker/snapshot"

// recheckStep is how many flows are judged between two batches.
const recheckStep = 128

// aclPass is a worker's progress in checking its flows against new access rules.
type aclPass struct {
	generation *snapshot.ACLGeneration
	passed     int
	done       bool
}

// recheckACL does a step of that pass, and reports whether there was one to do.
func (s *sweeper) recheckACL() bool {
	r, generation := &s.aclPass, s.snap.ACL
	if generation == nil {
		return false
	}
	if r.generation != generation {
		r.generation, r.passed, r.done = generation, 0, false
		generation.Adopted.Add(1)
	}
	// A worker with older rules could still open a flow behind the pass, and each
	// flow may need two resets.
	if r.done || generation.Adopted.Load() < s.workers || !s.resetLimit.has(2*recheckStep, s.now) {
		return false
	}
	s.lane.Sweep(recheckStep, s.now+beyondAllDeadlines, s.inspectAndUnlock)
	r.passed += recheckStep
	if r.passed >= s.lane.Extent() {
		r.done = true
		generation.Enforced.Add(1)
	}
	return true
}
