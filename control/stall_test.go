package control_test

import (
	"errors"
	"testing"
)

// checkStillSteering fails unless the probes answer and a failed backend is taken out.
func (r *rig) checkStillSteering() {
	r.t.Helper()
	r.a.Fail.Store(true)
	r.awaitServedBy("b")
	check(r.t, errors.Join(errorOf(r.Probe("/healthz")), errorOf(r.Probe("/readyz"))))
	if node, err := r.Node(r.t.Context()); err != nil || !node.Ready {
		r.t.Errorf("fwd ready: %+v, %v", node, err)
	}
}

func TestABackendFailsOverWhileASuccessorIsSlow(t *testing.T) {
	r := newRig(t, "", "")
	old, stream := r.Process(), r.streamFrom(r.a)
	finish := r.beginSlowUpgrade()
	r.checkStillSteering()
	check(t, finish())
	check(t, stream.Flowing())
	stream.Close()
	old.AwaitExit()
	check(t, r.checkServedBy("b"))
}
