package control_test

import (
	"errors"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/loopback"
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

func TestABackendFailsOverWhileAReloadIsStuck(t *testing.T) {
	r := newRig(t, "", "")
	file := r.slowDownFile()
	reloaded := inBackground(func() error { return errorOf(r.Reload(t.Context())) })
	file.awaitReader()
	r.checkStillSteering()
	file.finish()
	check(t, <-reloaded)
	check(t, r.checkServedBy("b"))
}

func TestASuccessorKnowsOfHealthThatChangedMeanwhile(t *testing.T) {
	r := newRig(t, "", "")
	r.b.Fail.Store(true)
	r.awaitServedBy("a")
	loopback.Eventually(t, func() error {
		if r.MustStatus().Pools[0].Backends[0].LastCheck == nil {
			return errors.New("a is unchecked, so the successor's first check would decide")
		}
		return nil
	})
	// The successor's own checks will never change its mind.
	r.Write(strings.Replace(r.config("", ""), loopback.Health, "health: {type: http, path: /health, interval: 1h, rise: 9, fall: 9}", 1))
	finish := r.beginSlowUpgrade()
	r.a.Fail.Store(true)
	r.b.Fail.Store(false)
	r.awaitServedBy("b")
	check(t, finish())
	check(t, r.checkServedBy("b"))
}
