package pool

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/orders"
)

func TestEveryKindOfDrainEndsOnTime(t *testing.T) {
	weightless := withChecks(a, b)
	weightless.Backends[1].Weight = 0
	for cause, file := range map[string]config.Pool{"operator": withChecks(a, b), "weight": weightless, "removed": withChecks(a)} {
		synctest.Test(t, func(t *testing.T) {
			r := start(t, withChecks(a, b))
			r.setFlows(b, 2)
			deadline := time.Now().Add(time.Minute)
			for range 59 {
				r.apply(file)
				if cause == "operator" {
					r.must(r.Drain("web", b))
				}
				r.advance(time.Second)
				r.wantState(b, Draining, "draining")
			}
			r.wantServing(a)
			if got := r.backend(b); got.DrainReason != cause || !got.DrainDeadline.Equal(deadline) {
				t.Errorf("%s: %+v", cause, got)
			}
			r.advance(time.Second)
			r.wantState(b, Ended, "draining")
			r.member(b).Load.Active.Store(0)
			r.wantState(b, Ended, "drained")
		})
	}
}

func TestADeadlineIsShortenedButNeverExtended(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, web(a, b))
		r.setFlows(b, 1)
		p := web(a)
		for _, timeout := range []time.Duration{time.Minute, 10 * time.Second, time.Hour} {
			p.DrainTimeout = timeout
			r.apply(p)
			r.advance(3 * time.Second)
		}
		r.wantState(b, Draining, "draining")
		r.advance(time.Second)
		r.wantState(b, Ended, "draining")
	})
}

func TestABackendThatDiesWhileItDrainsIsEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.advance(time.Second)
		r.setFlows(a, 1)
		r.setFlows(b, 1)
		r.apply()
		r.set(silent, a)
		r.set(refusing, b)
		r.advance(4 * time.Second)
		r.wantState(a, Ended, "draining")
		r.wantState(b, Failing, "draining")
		r.setFlows(a, 0)
		r.setFlows(b, 0)
		r.advance(pollInterval)
		if r.member(a) != nil || len(r.current().Pools) != 0 || len(r.Status(nil)) != 0 {
			t.Errorf("left over: %+v", r.Status(nil))
		}
	})
}

func TestDrainsSurviveRestartsUntilTheBackendLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := orders.New()
		r := startIn(t, store, web(a, b, c))
		for _, addr := range []string{a, b, c} {
			r.must(r.Drain("web", addr))
		}
		r.must(r.Enable("web", a))
		r.apply(web(a, b))
		r.Close()
		r.advance(40 * time.Second)

		r = startIn(t, store, web(a, b, c))
		r.wantServing(a, c)
		r.wantState(b, Draining, "drained")
		r.advance(20 * time.Second)
		r.wantState(b, Ended, "drained")
	})
}

func TestNamingABackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := web(append(many(12), "[2001:DB8:0::1]:80", a+":8080", b)...)
		p.Backends[14].Weight = 0
		r := start(t, p)
		for _, spelling := range []string{"[2001:DB8:0::1]:80", " [2001:db8::1]:080 "} {
			if got := r.backend(spelling); got.Name != "[2001:DB8:0::1]:80" || got.Address != "[2001:db8::1]:80" {
				t.Errorf("%q is %+v", spelling, got)
			}
		}
		r.must(r.Drain("web", "[2001:db8::1:0]"))
		wantError(t, r.Drain("wbe", a), `no pool is named "wbe"; choose from web`)
		wantError(t, r.Drain("web", a), `pool web has no backend "192.0.2.1"; choose from 192.0.2.1:8080, 192.0.2.2, `)
		wantError(t, r.Enable("web", "\x1b"), `no backend "\x1b"`)
		wantError(t, r.Enable("web", strings.Repeat("x", 1<<20)), "and 5 more")
		wantError(t, r.Enable("web", b), "its weight is 0")

		r.setFlows(b, 1)
		r.apply(web(a))
		r.must(r.Drain("web", b))
		wantError(t, r.Enable("web", b), "no longer in pool web")
	})
}
