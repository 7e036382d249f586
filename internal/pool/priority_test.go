package pool

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/policy/orders"
)

func ranked(p config.Pool, priorities ...int) config.Pool {
	for i, priority := range priorities {
		p.Backends[i].Priority = priority
	}
	return p
}

func oneWriter(backends ...string) config.Pool {
	p := ranked(withChecks(backends...), 0, 1)
	p.Failback = false
	return p
}

func startsDown(p config.Pool) config.Pool {
	p.Health.InitialState = "down"
	return p
}

const noticed = 5 * time.Second // any change, by the checks

func TestPrioritiesServeInTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, ranked(withChecks(a, b, c, d), 10, 20, 20, 30))
		for _, step := range []struct {
			fails string
			serve []string
		}{{"", []string{a}}, {a, []string{b, c}}, {b, []string{c}}, {c, []string{d}}} {
			r.set(refusing, step.fails)
			r.advance(noticed)
			r.wantServing(step.serve...)
		}
		r.set(answering, a, b)
		r.advance(noticed)
		r.wantServing(a)
		if r.backend(a).Backup || !r.backend(b).Backup || r.backend(b).State != "standby" {
			t.Errorf("%+v", r.Status(nil))
		}
	})
}

func TestAPrimaryThatReturnsWaitsForTheOperator(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := orders.New()
		r := startIn(t, store, oneWriter(a, b))
		for range 2 {
			r.set(refusing, a)
			r.advance(noticed)
			r.set(answering, a)
			r.advance(noticed)
			r.wantServing(b)
			if !r.backend(a).Held || r.backend(a).State != "standby" || r.Conditions()["web"].Held != 1 {
				t.Fatalf("%+v", r.backend(a))
			}
			r.Close()
			r = startIn(t, store, oneWriter(a, b))
			r.wantServing(b)
			r.set(refusing, b)
			r.advance(noticed)
			r.wantServing() // its data is stale
			r.set(answering, b)
			r.must(r.Enable("web", a))
			r.advance(noticed)
			r.wantServing(a)
		}

		// An enabling holds for the outage in which it is given.
		r.set(refusing, a)
		r.advance(noticed)
		r.must(r.Enable("web", a))
		r.advance(noticed)
		r.set(answering, a)
		r.advance(noticed)
		r.wantServing(a)
	})
}

func TestAFileEndsAHold(t *testing.T) {
	for name, next := range map[string]config.Pool{"swapped": ranked(oneWriter(a, b), 1, 0), "failback": ranked(withChecks(a, b), 0, 1), "gone": oneWriter(b, c)} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := orders.New()
				r := startIn(t, store, oneWriter(a, b))
				r.set(refusing, a)
				r.advance(noticed)
				r.apply(oneWriter(a, b))
				if len(store.List(orders.Hold, orders.FleetHold)) != 1 {
					t.Fatal("no hold outlived the reload")
				}
				r.apply(next)
				if left := store.List(orders.Hold, orders.FleetHold); len(left) != 0 {
					t.Errorf("%+v", left)
				}
			})
		})
	}
}

func TestANewPrimaryWaitsOnlyIfABackupServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, oneWriter(a, b))
		r.advance(noticed)
		r.apply(oneWriter(c, b))
		r.advance(noticed)
		r.wantServing(c)
		if shown := r.backend(b); len(shown.Transitions) != 1 {
			t.Errorf("the backup served meanwhile: %+v", shown)
		}
		r.set(refusing, c)
		r.advance(noticed)
		r.apply(oneWriter(d, b))
		r.advance(noticed)
		r.wantServing(b)
	})
}

func TestABackupThatNeverPassedHasNotTakenOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		r.set(refusing, a)
		r.set(silent, b)
		go r.controlLoop()
		r.apply(oneWriter(a, b))
		r.advance(noticed)
		r.set(answering, a)
		r.advance(noticed)
		r.wantServing(a)
	})
}

func TestOneNodeDoesNotFailOverWhileAPeerReachesThePrimary(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := orders.New()
		r, peer := startIn(t, store, oneWriter(a, b)), start(t, oneWriter(a, b))
		exchange := func() {
			r.advance(noticed)
			votes, asides := peer.LocalVotes(false)
			r.SetPeerVotes(PeerVotes{Voters: []Votes{votes}, Witnesses: []Votes{asides}})
			synctest.Wait()
		}
		exchange()
		r.set(silent, a)
		exchange()
		r.wantServing(a)
		peer.set(silent, a)
		exchange()
		r.wantServing(b)
		if len(store.BatchAfter(0, time.Now()).Orders) != 1 {
			t.Error("the hold is not for the fleet")
		}
	})
}

func TestNothingBeforeTheFirstPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startsDown(ranked(withChecks(a, b), 0, 1))
		p.DrainTimeout = 0
		r := newRig(t, Options{})
		r.set(silent, a)
		go r.controlLoop()
		r.apply(p)
		r.advance(50 * time.Millisecond) // the backup has passed, and the primary's check is under way
		r.wantServing()
		r.wantState(a, Draining, "down") // flows that were restored are kept meanwhile
		r.wantState(b, Draining, "standby")
		r.advance(time.Second)
		r.wantServing(b)

		r.set(silent, c)
		r.apply(startsDown(withChecks(c)))
		r.wantServing()
	})
}

func TestFindingsOutliveTheProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startsDown(ranked(withChecks(a, b), 0, 1))
		before := start(t, p)
		before.set(refusing, a)
		before.advance(noticed)
		restart := func(p config.Pool, age time.Duration) *rig {
			r := newRig(t, Options{})
			r.set(unsent, a, b)
			r.Recall(before.Findings(), age)
			go r.controlLoop()
			r.apply(p)
			return r
		}
		restart(p, time.Second).wantServing(b)
		restart(p, time.Hour).wantServing()
		r := restart(ranked(withChecks(a, b), 0, 1), time.Hour)
		r.wantServing(b)
		r.set(answering, a)
		r.advance(300 * time.Millisecond) // one pass is enough
		r.wantServing(a)
	})
}

func TestBackupsTakeOverFromEjectedPrimaries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := ranked(web(a, b, c, d), 0, 0, 0, 1)
		p.Passive = &config.Passive{Failures: 1, EjectionTime: 10 * time.Second, MaxEjectionTime: time.Minute, MaxEjectedPercent: 50}
		r := start(t, p)
		fail := func(addr string) {
			r.set(refusing, addr)
			r.member(addr).Load.Failures.Store(1)
			r.advance(time.Second)
		}
		fail(a)
		fail(b)
		r.wantServing(b, c) // the limit holds while a primary serves
		fail(c)
		r.wantServing(d)
		r.advance(time.Minute)
		if shown := r.backend(d); len(shown.Transitions) != 2 {
			t.Fatalf("dead primaries took over again: %+v", shown)
		}
		r.set(answering, a, b, c)
		r.advance(noticed)
		r.wantServing(a, b, c)
	})
}

func TestTheLastBackendIsNeverEjected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := ranked(web(a, b), 0, 1)
		p.Passive = &config.Passive{Failures: 1, EjectionTime: time.Minute, MaxEjectionTime: time.Minute, MaxEjectedPercent: 100}
		r := start(t, p)
		r.Eject(r.member(a), "a client asks for a page that fails")
		r.advance(noticed)
		r.wantServing(a)
		for _, addr := range []string{a, b} {
			r.set(refusing, addr)
			r.Eject(r.member(addr), "it fails")
			r.advance(noticed)
			r.wantServing(b)
		}
		r.must(r.Drain("web", b))
		r.wantServing(a)
	})
}

func TestPersistenceGivesAReplacedWriterNoFlow(t *testing.T) {
	for _, failback := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			p := oneWriter(a, b)
			p.Failback, p.Persistence = failback, &balance.Persistence{TTL: time.Minute, MaxEntries: 10}
			r := start(t, p)
			r.advance(noticed)
			r.must(r.Drain("web", a))
			primaryKept := r.member(a).Home.Open()
			r.must(r.Enable("web", a))
			if backupKept := r.member(b).Home.Open(); primaryKept != failback || backupKept != failback {
				t.Errorf("with failback %t, the primary kept its clients: %t, and the backup: %t", failback, primaryKept, backupKept)
			}
		})
	}
}

func TestAnUncheckedBackupServesWhateverItWouldAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startsDown(ranked(withChecks(a, b), 0, 1))
		p.Backends[1].Unchecked = true
		r := start(t, p)
		r.set(refusing, a, b)
		r.advance(noticed)
		r.wantServing(b)
		if r.probed(b) > 0 || r.Conditions()["web"].IPv4.Passing != 1 {
			t.Errorf("%d probes, and %+v", r.probed(b), r.Conditions())
		}
	})
}

func (r *rig) failOver() {
	r.set(refusing, a)
	r.advance(noticed)
	r.set(answering, a)
	r.advance(noticed)
	r.wantServing(b)
}

func (r *rig) upgradeTo(store *orders.Store, p config.Pool) *rig {
	next := newRig(r.t, Options{Orders: store})
	next.conditions = r.conditions
	next.Inherit(r.Save(true))
	r.Close()
	go next.controlLoop()
	next.apply(p)
	next.advance(noticed)
	return next
}

func TestOneNodesFileDoesNotEndAnothersHold(t *testing.T) {
	for _, next := range []config.Pool{ranked(oneWriter(a, b), 1, 0), oneWriter(b, c)} {
		synctest.Test(t, func(t *testing.T) {
			own, others := orders.New(), orders.New()
			r, peer := startIn(t, own, oneWriter(a, b)), startIn(t, others, oneWriter(a, b))
			r.failOver()
			share := func() {
				others.Merge(own.BatchAfter(0, time.Now()).Orders)
				peer.ObeyOrders()
				peer.advance(noticed)
				peer.wantServing(b)
			}
			share()
			r.apply(next)
			share()
			peer.must(peer.Enable("web", a))
			peer.wantServing(a)
		})
	}
}

func TestNoWayBackWithoutTheOperator(t *testing.T) {
	for name, change := range map[string]func(*rig, *orders.Store) *rig{
		"an upgrade respells it": func(r *rig, store *orders.Store) *rig { return r.upgradeTo(store, oneWriter(a+":80", b)) },
		"it leaves and returns": func(r *rig, _ *orders.Store) *rig {
			r.setFlows(a, 1)
			r.apply(oneWriter(b, c))
			r.apply(oneWriter(a, b))
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := orders.New()
				r := startIn(t, store, oneWriter(a, b))
				r.failOver()
				r = change(r, store)
				r.advance(noticed)
				r.wantServing(b)
			})
		})
	}
}

func TestAnEnablingOutlivesAnUpgrade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := orders.New()
		r := startIn(t, store, oneWriter(a, b))
		r.set(refusing, a)
		r.advance(noticed)
		r.must(r.Enable("web", a))
		r = r.upgradeTo(store, oneWriter(a, b))
		r.set(answering, a)
		r.advance(noticed)
		r.wantServing(a)
	})
}

func TestAFamilyWithoutClientsHoldsNobody(t *testing.T) {
	const file = `
dataplane: {interfaces: [eth0]}
pools:
  web:
    backends: [192.0.2.1, "2001:db8::1", {address: 192.0.2.2, backup: true}, {address: "2001:db8::2", backup: true}]
    failback: false
    health: {type: path, interval: 1s}
services: {web: {listen: 198.51.100.1:80, mode: nat, pool: web}}`
	cfg, err := config.Parse("fwd.yaml", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		r := start(t, cfg.Pools...)
		r.set(refusing, "2001:db8::1")
		r.advance(noticed)
		r.wantState(a, Serving, "up")
	})
	_, err = config.Parse("fwd.yaml", []byte(strings.Replace(file, "192.0.2.1, ", "", 1)))
	wantError(t, err, "no primary of pool \"web\" has an IPv4 address")
}
