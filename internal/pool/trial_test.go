package pool

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
)

func TestATrialBlamesOnlyWhatTheChangeBroke(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.set(refusing, a)
		r.advance(time.Minute)
		var trial *Trial
		try := func(p config.Pool) {
			trial = r.NewTrial()
			r.apply(p)
			trial.Results()
			r.advance(10 * time.Millisecond)
		}
		expect := func(when, want string, wantUndecided bool) {
			t.Helper()
			failures, undecided := trial.Results()
			if got := strings.Join(failures, "\n"); !strings.Contains(got, want) || (got == "") != (want == "") || undecided != wantUndecided {
				t.Errorf("%s: %q, undecided %v; want %q, %v", when, got, undecided, want, wantUndecided)
			}
		}
		try(withChecks(a, b, c))
		expect("a was down before", "", false)
		r.set(refusing, c)
		r.advance(time.Minute)
		expect("c had passed", "", false)

		r.set(refusing, b)
		try(withChecks(a, b, c))
		expect("after one failure", "fails on 1 of its backends; "+b, true)
		r.advance(time.Minute)
		expect("after more", b, false)
		r.set(answering, b)
		r.advance(time.Minute)
		expect("after a recovery", "", false)

		renamed := withChecks(a, b, c, d)
		renamed.Name = "other"
		r.set(refusing, d)
		try(renamed)
		expect("only d is new", `pool "other": the path check fails on 1 of its backends; `+d, false)
	})
}
