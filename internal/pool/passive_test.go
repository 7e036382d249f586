package pool

import (
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
)

func withPassive(percent int, backends ...string) config.Pool {
	p := web(backends...)
	p.Passive = &config.Passive{Failures: 5, EjectionTime: 10 * time.Second, MaxEjectionTime: 35 * time.Second, MaxEjectedPercent: percent}
	return p
}

func (r *rig) clientsFail(addrs ...string) {
	for _, addr := range addrs {
		r.member(addr).Load.Failures.Store(5)
	}
	r.advance(pollInterval)
}

func TestClientFailuresAloneDoNotEject(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withPassive(100, a, b, c))
		r.set(unsent, b)
		r.set(refusing, c)
		r.member(c).Load.Failures.Store(4)
		for range 50 {
			r.clientsFail(a, b)
			r.wantServing(a, b, c)
		}
		if r.probed(a) != 10 || r.probed(c) != 0 {
			t.Errorf("%d and %d probes in 10 s, want 10 and 0", r.probed(a), r.probed(c))
		}

		r.set(silent, a)
		r.clientsFail(a)
		r.set(answering, a)
		r.advance(5 * time.Second)
		r.wantServing(a, b, c)
		if n := r.member(a).Load.Failures.Load(); n != 0 {
			t.Errorf("%d failures are left after a probe passed", n)
		}
	})
}

func TestABackendReturnsWithoutItsOldFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withPassive(50, a, b))
		r.set(refusing, b)
		r.clientsFail(b)
		r.wantServing(a)
		r.clientsFail(b) // connections that were under way
		r.advance(15 * time.Second)
		r.wantServing(a, b)
	})
}

func TestRemovedSuspectIsNotProbed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withPassive(50, a, b))
		r.set(silent, b)
		r.clientsFail(b)
		r.apply(withPassive(50, a))
		r.apply(withPassive(50, a, c))
		r.advance(5 * time.Second)
		if r.member(c).ID != 1 || r.probed(c) != 0 {
			t.Errorf("member %d got %d probes that were meant for its predecessor", r.member(c).ID, r.probed(c))
		}
	})
}

func TestEjectionsGrowAndDecay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withPassive(10, a, b))
		r.set(refusing, b)
		for _, step := range []struct{ quiet, length time.Duration }{{0, 10}, {0, 20}, {0, 35}, {0, 35}, {70, 20}, {500, 10}} {
			r.advance(step.quiet * time.Second)
			r.clientsFail(b)
			r.apply(withPassive(10, a, b))
			r.advance(step.length*time.Second - 1)
			r.wantState(b, Failing, "ejected")
			r.advance(1)
			r.wantServing(a, b)
		}
		r.clientsFail(b)
		r.apply(web(a, b))
		r.wantServing(a, b)
	})
}

func TestEjectionsAreLimited(t *testing.T) {
	for percent, left := range map[int]int{1: 3, 50: 2, 74: 2, 100: 1} {
		synctest.Test(t, func(t *testing.T) {
			r := start(t, withPassive(percent, a, b, c, d))
			r.set(refusing, a, b, c, d)
			r.clientsFail(a, b, c, d)
			serving := r.serving()
			if len(serving) != left {
				t.Fatalf("%d%% leaves %v", percent, serving)
			}
			for _, addr := range serving {
				r.must(r.Drain("web", addr))
			}
			if len(r.serving()) == 0 {
				t.Errorf("%d%%: the last backend stays ejected", percent)
			}
		})
	}
}

func TestConfirmationsAreBoundedAndFair(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		addrs := many(400)
		r := start(t, withPassive(50, addrs...))
		const polls = 15
		for range polls {
			for _, mem := range r.current().Members {
				mem.Load.Failures.Store(5)
			}
			r.advance(pollInterval)
		}
		total := 0
		for _, addr := range addrs {
			total += r.probed(addr)
			if r.probed(addr) == 0 {
				t.Fatalf("%s was never probed", addr)
			}
		}
		if total > polls*maxConfirming {
			t.Errorf("%d probes in %d polls", total, polls)
		}
	})
}
