package control

import (
	"testing"

	"example.com/fwd/internal/pool"
)

// These once broke the rule. Random steps take too many seeds to meet each of them.
func TestSimulatedFleetInKnownCases(t *testing.T) {
	t.Parallel()
	anycast, keepalived := fleetShape{size: 2, mode: "dsr"}, fleetShape{size: 2, mode: "dsr", keepalived: true}
	inPanic := func(shape fleetShape) fleetShape {
		shape.panicThreshold = 50
		return shape
	}
	for name, c := range map[string]struct {
		shape  fleetShape
		script func(*simulation)
	}{
		"a node loses all backends": {keepalived, func(s *simulation) { s.loseBackends(s.active, everyBackend...) }},
		"a wrong health port, and then a node loses a family": {inPanic(anycast), func(s *simulation) {
			mend := s.breakBackends(failsCheck, everyBackend...)
			s.settle()
			mend()
			s.loseBackends(0, 3, 4, 5)
		}},
		"a drained node loses some backends": {anycast, func(s *simulation) {
			s.drain(0)
			s.loseBackends(0, 0, 1)
			s.pass(learnTime)
			if states := s.describe()[1].backends; states[0] != pool.Serving || states[1] != pool.Serving {
				s.fail("the drained node has outvoted the one that works")
			}
		}},
		"a stale key": {anycast, func(s *simulation) { s.restartWithStaleKey(0) }},
		"a restart while another node has a stale key": {fleetShape{size: 3, mode: "dsr"}, func(s *simulation) {
			s.restartWithStaleKey(0)
			s.pass(learnTime)
			s.end(1, stops)()
			s.pass(learnTime)
			if !s.readyFor(1, 0) {
				s.fail("node 1 waits for node 0, which waits for node 2: %s", s.processes[1].Verdict.Current().Node.Reason)
			}
		}},
		"a crash while the peer is frozen": {anycast, func(s *simulation) {
			s.freeze(1)
			s.crashAndRestart(0)
		}},
		"an outvoted node is isolated": {anycast, func(s *simulation) {
			s.loseBackends(0, 0, 3)
			s.pass(learnTime)
			s.isolate(0)
		}},
		"the active node falls into panic": {inPanic(keepalived), func(s *simulation) { s.loseBackends(s.active, 0, 1, 3, 4) }},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, c.shape, func(s *simulation) {
				c.script(s)
				s.settle()
			})
		})
	}
}
