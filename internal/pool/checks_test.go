package pool

import (
	"fmt"
	"maps"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

func TestRiseAndFall(t *testing.T) {
	outcomes := map[rune]health.Outcome{'+': health.Passed, 'r': health.Answered, 's': health.Silent, '?': health.Inconclusive}
	// After each result: p presumed, u up, d down, x down and dead.
	for results, want := range map[string]string{
		"+rr+rrr+r++": "uuuuuuddddu",
		"sss+s++":     "ddxdddu",
		"+rrsssr":     "uuuddxd",
		"??+s?s?s?":   "ppuuuuuxx",
	} {
		c, got := checks{config: &config.Health{Rise: 2, Fall: 3}}, ""
		for _, result := range results {
			c.update(health.Result{Outcome: outcomes[result]})
			if c.dead {
				got += "x"
			} else {
				got += map[checkState]string{presumedUp: "p", up: "u", down: "d"}[c.state]
			}
		}
		if got != want {
			t.Errorf("%s gives %s, want %s", results, got, want)
		}
	}
}

func TestStartServesAtOnceAndDropsAtTheFirstFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		r.set(silent, b)
		r.set(unsent, c)
		go r.controlLoop()
		r.apply(withChecks(a, b, c))
		r.wantServing(a, b, c)
		r.advance(101 * time.Millisecond)
		r.wantState(b, Failing, "down")
		r.advance(3 * time.Second)
		r.wantState(b, Ended, "down")
		r.wantServing(a, c)
		if last := r.backend(b).LastCheck; last.OK || last.Reason != "no answer within 100ms" || last.DurationSeconds != 0.1 {
			t.Errorf("last check %+v", last)
		}
	})
}

func TestRefusingBackendKeepsFlowsUntilDrainTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.advance(time.Second)
		r.setFlows(b, 1)
		r.set(refusing, b)
		r.advance(3 * time.Second)
		r.wantState(b, Failing, "down")
		r.advance(time.Until(r.backend(b).Transitions[1].At.Add(time.Minute)) - 1)
		r.wantState(b, Failing, "down")
		r.advance(1)
		r.wantState(b, Ended, "down")
		r.set(answering, b)
		r.advance(2 * time.Second)
		r.wantServing(a, b)

		var got []string
		for _, line := range r.logs.All() {
			got = append(got, fmt.Sprint(line.Message, ": ", line.ContextMap()["reason"]))
		}
		const want = "backend down: path check failed: refused|resetting a backend's flows: drain_timeout has passed|backend up: path check passed"
		if strings.Join(got, "|") != want {
			t.Errorf("log %q", got)
		}
	})
}

func TestHealthSurvivesReloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.advance(time.Second)
		r.set(refusing, b)
		was := *r.member(b)
		for i := range 200 {
			p := withChecks(b, a)
			p.Health.Timeout += time.Duration(i)
			r.apply(p)
			r.advance(50 * time.Millisecond)
			if i >= 60 {
				r.wantServing(a)
			}
		}
		if now := r.member(b); now.ID != was.ID || now.Load != was.Load || len(r.backend(b).Transitions) != 2 {
			t.Errorf("was %+v, is %+v with %v", was, now, r.backend(b).Transitions)
		}
		r.apply(web(a, b))
		probes := r.probed(b)
		r.advance(time.Minute)
		r.wantServing(a, b)
		if r.probed(b) != probes {
			t.Error("checks go on after they left the file")
		}
	})
}

func TestANewBackendWaitsForItsFirstCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a))
		r.set(silent, c)
		r.apply(withChecks(a, b, c))
		r.advance(time.Millisecond)
		r.wantServing(a, b)
		r.advance(time.Second)
		r.wantServing(a, b)
		history := r.backend(c).Transitions
		if len(history) != 2 || history[0].Reason != "waiting for its first check" || !strings.Contains(history[1].Reason, "no answer") {
			t.Errorf("history %v", history)
		}
	})
}

func TestReplacingEveryBackendCausesNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.setFlows(a, 1)
		r.set(unsent, c, d)
		r.apply(withChecks(c, d))
		r.wantServing(c, d)
		r.wantState(a, Draining, "draining")
	})
}

func TestAPoolOnItsBackupsDoesNotPanic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := withChecks(a, b, c)
		p.PanicThreshold, p.Backends[1].Priority, p.Backends[2].Priority = 50, 1, 1
		r := start(t, p)
		r.set(silent, a, b)
		r.advance(5 * time.Second)
		r.wantServing(c)
	})
}

func TestPanicAndBackups(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const spare, other = "192.0.2.9", "2001:db8::1"
		p := withChecks(a, b, c, d, spare, other)
		p.PanicThreshold, p.Backends[4].Priority = 50, 1
		r := start(t, p)
		become := func(now condition, addrs ...string) {
			r.set(now, addrs...)
			r.advance(5 * time.Second)
		}
		r.must(r.Drain("web", d))
		become(silent, a)
		r.wantServing(b, c, other)

		become(silent, b)
		r.wantServing(a, b, c, other)
		r.wantState(a, Serving, "down")
		if !r.Status(nil)[0].Panic {
			t.Error("the status shows no panic")
		}

		become(silent, c)
		r.wantServing(spare, other)
		r.wantState(a, Ended, "down")

		r.setFlows(spare, 1)
		become(answering, a, b)
		r.wantServing(a, b, other)
		r.wantState(spare, Draining, "standby")
		r.advance(time.Minute)
		r.wantState(spare, Ended, "standby")

		become(refusing, a, b, spare)
		r.wantServing(a, b, c, other)
		p.PanicThreshold = 0
		r.apply(p)
		r.wantServing(other)
	})
}

func TestSlowStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := withChecks(a, b)
		p.SlowStart = 90 * time.Second
		r := start(t, p)
		wantWeight := func(addr string, want float64) {
			t.Helper()
			share := float64(shares(r.current(), "web")[addr]) / shareSamples
			if got := r.backend(addr).EffectiveWeight; got != want || share < want/(1+want)-0.03 || share > want/(1+want)+0.03 {
				t.Fatalf("%s has weight %v and share %v, want weight %v", addr, got, share, want)
			}
		}
		wantWeight(b, 1)

		r.must(r.Drain("web", b))
		r.must(r.Enable("web", b))
		for tenths := 1.0; tenths <= 10; tenths++ {
			wantWeight(b, tenths/10)
			r.apply(p)
			r.advance(10 * time.Second)
		}

		p.Backends = web(c, d).Backends
		r.apply(p)
		wantWeight(c, 1)
	})
}

func TestHistoryAndLogAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		addrs := many(5000)
		p := withChecks(addrs...)
		p.TableSize = 5003
		r := newRig(t, Options{})
		r.Apply([]config.Pool{p})
		first := r.adopt()
		r.advance(time.Second)
		if r.probed(addrs[4999]) == 0 || r.logs.Len() != 0 || len(r.Changed()) != 0 || r.View() != first {
			t.Fatalf("a healthy start logged %d lines or changed the view", r.logs.Len())
		}
		r.set(refusing, addrs...)
		r.advance(3 * time.Second)
		r.adopt()
		r.advance(logWindow + pollInterval)
		if lines := r.logs.All(); len(lines) != logBurst+1 || lines[logBurst].ContextMap()["not_logged"] != int64(5000-logBurst) {
			t.Errorf("%d lines, the last %v", len(lines), lines[len(lines)-1])
		}
	})
	synctest.Test(t, func(t *testing.T) {
		r := start(t, web(a))
		for range 8 {
			r.must(r.Drain("web", a))
			r.must(r.Enable("web", a))
		}
		if history := r.backend(a).Transitions; len(history) != 10 || history[9].Reason != "no longer drained" {
			t.Errorf("history %v", history)
		}
	})
}

func TestChecksOfRealServers(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	port := uint16(listener.Addr().(*net.TCPAddr).Port)
	pool := func(name, backend string, check config.Health) config.Pool {
		p := web(backend)
		check.Type, check.Interval, check.Timeout, check.Rise, check.Fall = config.HealthTCP, 20*time.Millisecond, 5*time.Second, 1, 1
		p.Name, p.Health = name, &check
		return p
	}
	r := newRig(t, Options{})
	go r.controlLoop()
	r.Apply([]config.Pool{
		pool("check port", "127.0.0.1:1", config.Health{Ports: []uint16{port}, ServicePort: 1}),
		pool("backend port", listener.Addr().String(), config.Health{ServicePort: 1}),
		pool("service port", "127.0.0.1", config.Health{ServicePort: port}),
	})
	all := func(want string) func() bool {
		return func() bool {
			got := map[string]bool{}
			for _, p := range r.Status(nil) {
				if backend := p.Backends[0]; backend.LastCheck != nil {
					got[p.Name] = backend.State+": "+backend.LastCheck.Reason == want
				}
			}
			return maps.Equal(got, map[string]bool{"check port": true, "backend port": true, "service port": true})
		}
	}
	r.await("all up", all("up: ok"))
	listener.Close()
	r.await("all down", all("down: connection refused"))
}

// await polls until done. It is for the tests that use sockets, and so the real clock.
func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("waited in vain for %s: %+v", what, r.Status(nil))
		}
	}
}
