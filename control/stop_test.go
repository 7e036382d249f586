package control_test

import (
	"testing"
	"time"
)

// The stops are spread over the time that an upgrade takes, so some come too late to cancel it.
func TestAStopAtAnyMomentOfAnUpgradeEndsTheService(t *testing.T) {
	const rounds = 8
	r := newRig(t, "", "")
	start := time.Now()
	check(t, r.beginSlowUpgrade()())
	span := time.Since(start) * 2
	for round := range time.Duration(rounds) {
		old := r.Process()
		upgrade := inBackground(func() error { return errorOf(r.Upgrade(t.Context(), "")) })
		time.Sleep(span * round / rounds)
		result, err := r.Stop(t.Context())
		check(t, err)
		upgradeErr := <-upgrade
		if _, err := r.Status(t.Context()); err == nil || old.Running() {
			t.Fatalf("a process outlived the stop, which gave %+v; the upgrade gave %v", result, upgradeErr)
		}
		r.Start()
	}
}
