package pool

import (
	"encoding/json"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/internal/config"
)

// nodesSeeing starts a node for each condition of backend a.
func nodesSeeing(t *testing.T, conditions ...condition) (nodes []*rig) {
	for _, now := range conditions {
		r := newRig(t, Options{})
		r.set(now, a)
		go r.controlLoop()
		r.apply(withChecks(a, b, c))
		nodes = append(nodes, r)
	}
	nodes[0].advance(5 * time.Second)
	exchangeVotes(nodes...)
	return nodes
}

func exchangeVotes(nodes ...*rig) { exchangeVotesWithIdle(nil, nodes...) }

func exchangeVotesWithIdle(idle []*rig, nodes ...*rig) {
	for _, r := range nodes {
		peers := PeerVotes{Idle: slices.Contains(idle, r)}
		for _, peer := range nodes {
			if votes, asides := peer.LocalVotes(slices.Contains(idle, peer)); peer != r {
				peers.Voters, peers.Witnesses = append(peers.Voters, votes), append(peers.Witnesses, asides)
			}
		}
		r.SetPeerVotes(peers)
	}
	synctest.Wait()
}

// during calls step as often as the nodes of a fleet exchange their votes.
func during(duration time.Duration, step func()) {
	for end := time.Now().Add(duration); time.Now().Before(end); step() {
		time.Sleep(200 * time.Millisecond)
		synctest.Wait()
	}
}

func (r *rig) wantNoReset() {
	r.t.Helper()
	for _, mem := range r.current().Members {
		if mem != nil && mem.State == Ended {
			r.t.Fatalf("the flows of %s are reset", mem.Addr)
		}
	}
}

// New flows follow the majority. Open ones end only if no node finds the backend up.
func TestTheMajorityDecides(t *testing.T) {
	type states = []BackendState
	for _, c := range []struct {
		seen        []condition
		want, later states // later is after drain_timeout
	}{
		{[]condition{silent, answering, answering}, states{Serving, Serving, Serving}, nil},
		{[]condition{silent, answering}, states{Failing, Draining}, nil},
		{[]condition{refusing, answering}, states{Failing, Draining}, nil},
		{[]condition{silent, silent, answering}, states{Failing, Failing, Draining}, nil},
		{[]condition{silent, silent}, states{Ended, Ended}, nil},
		{[]condition{silent, refusing}, states{Failing, Failing}, states{Ended, Ended}},
		{[]condition{silent, silent, refusing}, states{Failing, Failing, Failing}, states{Ended, Ended, Ended}},
		{[]condition{refusing, unsent, unsent}, states{Failing, Failing, Failing}, states{Ended, Ended, Ended}},
	} {
		synctest.Test(t, func(t *testing.T) {
			nodes := nodesSeeing(t, c.seen...)
			if c.later == nil {
				c.later = c.want
			}
			for _, want := range []states{c.want, c.later} {
				for i, r := range nodes {
					if got := r.member(a).State; got != want[i] {
						t.Errorf("of nodes that see %v, number %d has the state %d, want %d", c.seen, i, got, want[i])
					}
				}
				nodes[0].advance(2 * time.Minute)
			}
		})
	}
}

func TestADrainEndsTheFlowsOfADisputedBackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := nodesSeeing(t, answering, silent)[0]
		r.advance(time.Hour)
		r.must(r.Drain("web", a))
		r.advance(59 * time.Second)
		r.wantNoReset()
		r.advance(time.Second)
		r.wantState(a, Ended, "drained")
	})
}

func TestIdleNodesDoNotOutvoteOneThatCarries(t *testing.T) {
	for _, c := range []struct {
		carrier, idle condition
		want          BackendState
		state         string
	}{{answering, silent, Serving, "up"}, {silent, answering, Ended, "down"}} {
		synctest.Test(t, func(t *testing.T) {
			nodes := nodesSeeing(t, c.carrier, c.idle, c.idle)
			exchangeVotesWithIdle(nodes[1:], nodes...)
			nodes[0].advance(time.Second) // for a check that shows that it is not cut off
			nodes[0].wantState(a, c.want, c.state)
			if nodes[0].TableDigest() != nodes[1].TableDigest() {
				t.Error("an idle node has other tables than the one that it may take over from")
			}
		})
	}
}

func TestAReserveSparesOnlyWhatIsSilentHere(t *testing.T) {
	for _, seen := range []struct {
		own, reserve condition
		missed       bool
	}{{silent, answering, true}, {silent, silent, false}, {silent, refusing, false}, {refusing, answering, false}} {
		synctest.Test(t, func(t *testing.T) {
			p := withChecks(a, b, c)
			p.Health.Rise, p.Health.Jitter = 100, 20*time.Millisecond // for a Spread of 3.1 s
			r, standby := start(t, p), start(t, p)
			exchange := func() {
				_, asides := standby.LocalVotes(true)
				r.SetPeerVotes(PeerVotes{Witnesses: []Votes{asides}, Reserves: []Votes{asides}})
			}
			r.set(seen.own, a)
			standby.set(seen.reserve, a)
			during(3400*time.Millisecond, exchange)
			if got := r.Conditions()["web"].IPv4; got.Misses != seen.missed || got.Lost {
				t.Errorf("%+v: at first, the condition is %+v", seen, got)
			}
			during(2*time.Minute, exchange)
			if got := r.Conditions()["web"].IPv4; got.Lost != seen.missed || (r.member(a).State == Ended) == seen.missed {
				t.Errorf("%+v: the state is %d, and the condition %+v", seen, r.member(a).State, got)
			}
		})
	}
}

func TestANodeThatIsCutOffResetsNothing(t *testing.T) {
	for _, peerIs := range []string{"carrying", "idle", "lost"} {
		for _, fall := range []int{1, 3} {
			synctest.Test(t, func(t *testing.T) {
				p := withChecks(a, b, c, d)
				p.Health.Fall, p.Health.Jitter = fall, 900*time.Millisecond // so that they fail one by one
				r, peer := start(t, p), start(t, p)
				r.advance(time.Minute)
				exchange := func() { exchangeVotes(r, peer) }
				switch last, _ := peer.LocalVotes(false); peerIs {
				case "idle":
					exchange = func() { exchangeVotesWithIdle([]*rig{peer}, r, peer) }
				case "lost":
					exchange = func() { r.SetPeerVotes(PeerVotes{Witnesses: []Votes{last}}) }
				}
				exchange()
				r.set(silent, a, b, c, d)
				during(2*time.Minute, func() {
					exchange()
					r.wantNoReset()
					if len(r.serving()) == 0 {
						t.Fatal("it refuses new clients")
					}
					peer.wantServing(a, b, c, d)
				})
				if got := r.Conditions()["web"].IPv4; got.Passing > 0 || !got.CutOff {
					t.Errorf("with a peer that is %s, the condition is %+v", peerIs, got)
				}
			})
		}
	}
}

func TestANodeThatIsCutOffLetsFlowsFinishIfAPeerGetsAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := nodesSeeing(t, answering, answering)
		nodes[0].set(silent, a, b, c)
		nodes[1].set(refusing, a, b, c)
		during(time.Minute, func() {
			exchangeVotes(nodes...)
			nodes[0].wantNoReset()
		})
	})
}

func TestABackendThatFailedBeforeIsNotBlamedForTheNodesSilence(t *testing.T) {
	for range 10 { // the checks fail in a random order
		synctest.Test(t, func(t *testing.T) {
			p := withChecks(a, b, c)
			p.Health.Jitter = 900 * time.Millisecond
			r := start(t, p)
			r.set(refusing, a)
			r.advance(20 * time.Second)
			last, _ := r.LocalVotes(false)
			r.SetPeerVotes(PeerVotes{Witnesses: []Votes{last}})
			r.set(silent, a, b, c)
			during(20*time.Second, r.wantNoReset)
		})
	}
}

func TestAFleetThatAgreesResetsPromptly(t *testing.T) {
	for _, dead := range [][]string{{a}, {a, b, c}} {
		synctest.Test(t, func(t *testing.T) {
			nodes := nodesSeeing(t, answering, answering, answering)
			for _, r := range nodes {
				r.set(silent, dead...)
			}
			during(3400*time.Millisecond, func() { exchangeVotesWithIdle(nodes[2:], nodes...) })
			for _, r := range nodes {
				r.wantState(a, Ended, "down")
			}
		})
	}
}

func TestALostPeerDoesNotSpareABackendThatAloneIsDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := nodesSeeing(t, answering, answering)
		last, _ := nodes[1].LocalVotes(false)
		nodes[0].SetPeerVotes(PeerVotes{Witnesses: []Votes{last}})
		nodes[0].set(silent, a)
		nodes[0].advance(3400 * time.Millisecond)
		nodes[0].wantState(a, Ended, "down")
	})
}

func TestANodeInPanicOrOnItsBackupsDoesNotVote(t *testing.T) {
	panics, backedUp := withChecks(a, b, c), withChecks(a, b, c)
	panics.PanicThreshold, backedUp.Backends[2].Priority = 50, 1
	for _, p := range []config.Pool{panics, backedUp} {
		synctest.Test(t, func(t *testing.T) {
			r, peer := start(t, p), start(t, p)
			r.set(silent, a, b)
			during(5*time.Second, func() { exchangeVotes(r, peer) })
			r.wantNoReset()
			peer.wantState(a, Serving, "up")
			if !r.Conditions()["web"].IPv4.CutOff || peer.Conditions()["web"].IPv4.CutOff {
				t.Errorf("the conditions are %+v and %+v", r.Conditions(), peer.Conditions())
			}
		})
	}
}

func TestAPoolIsNeverSeenDeadOnItsWayIntoPanic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := withChecks(a)
		p.PanicThreshold = 50
		r := newRig(t, Options{}) // without a control loop, as if that were busy
		r.apply(p)
		r.adopt()
		r.set(refusing, a)
		r.advance(5 * time.Second)
		if got := r.Conditions()["web"].IPv4; !got.Panic {
			t.Errorf("the condition is %+v", got)
		}
	})
}

// The last backends cannot be ejected, and a node that has stepped back has no clients to
// tell it of a recovery.
func TestPassiveDetectionAloneFindsThatANodeIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := web(a, b)
		p.Passive = &config.Passive{Failures: 3, EjectionTime: 10 * time.Second, MaxEjectionTime: time.Minute, MaxEjectedPercent: 50}
		r := start(t, p)
		r.set(silent, a, b)
		r.member(a).Load.Failures.Store(3)
		r.member(b).Load.Failures.Store(3)
		r.advance(3 * time.Second)
		during(time.Minute, func() {
			if votes, _ := r.LocalVotes(false); votes != nil || !r.Conditions()["web"].IPv4.CutOff {
				t.Fatalf("it votes %v, and has the condition %+v", votes, r.Conditions())
			}
		})
		r.set(answering, a, b)
		r.advance(4 * time.Second)
		if r.Conditions()["web"].IPv4.CutOff {
			t.Error("it does not recover")
		}
	})
}

func TestNodesThatShareVotesHaveTheSameTables(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		seen := rapid.SliceOfN(rapid.SampledFrom([]condition{answering, refusing, silent, unsent}), 2, 5).Draw(rt, "conditions")
		digests := map[uint64]bool{}
		synctest.Test(t, func(t *testing.T) {
			for _, r := range nodesSeeing(t, seen...) {
				digests[r.TableDigest()] = true
			}
		})
		if len(digests) != 1 {
			rt.Fatalf("%d different tables", len(digests))
		}
	})
}

func TestANodeAloneFallsBackToItsOwnChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := nodesSeeing(t, refusing, answering, answering)
		if got := nodes[0].backend(a).Overruled; got != "2 of 3 nodes find it up" || nodes[1].backend(a).Overruled != "" {
			t.Errorf("overruled: %q", got)
		}
		exchangeVotes(nodes[0])
		nodes[0].wantServing(b, c)
		if nodes[0].TableDigest() == nodes[1].TableDigest() {
			t.Error("different tables have one digest")
		}
	})
}

func TestNodeDoesNotVoteInUnreachableFamily(t *testing.T) {
	const x, y = "2001:db8::1", "2001:db8::2"
	synctest.Test(t, func(t *testing.T) {
		nodes := []*rig{start(t, withChecks(a, b, x, y)), start(t, withChecks(a, b, x, y))}
		nodes[0].set(silent, a, x, y)
		nodes[0].advance(5 * time.Second)
		exchangeVotes(nodes...)
		nodes[1].wantState(a, Draining, "down")
		nodes[1].wantState(x, Serving, "up")
		nodes[0].wantNoReset()
	})
}

func TestVotesNeverTakeTheLastBackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := nodesSeeing(t, silent, answering)
		nodes[1].set(silent, b, c)
		nodes[0].advance(5 * time.Second)
		exchangeVotes(nodes...)
		nodes[0].wantServing(b, c)
		nodes[1].wantServing(a)
	})
}

func TestAnUpgradeKeepsTheVotes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		text, err := json.Marshal(nodesSeeing(t, silent, answering, answering)[0].Save(true))
		var saved Saved
		if err == nil {
			err = json.Unmarshal(text, &saved)
		}
		if err != nil {
			t.Fatal(err, string(text))
		}
		r := newRig(t, Options{})
		r.set(silent, a)
		r.Inherit(saved)
		go r.controlLoop()
		r.apply(withChecks(a, b, c))
		r.wantState(a, Serving, "up")
	})
}

func TestPinnedUnknownBackendDrains(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, web(a))
		key := netip.AddrPortFrom(netip.MustParseAddr(b), 0)
		if _, ok := r.Pin("other", key); ok {
			t.Error("held a member of no pool")
		}
		hold, ok := r.Pin("web", key)
		r.advance(time.Second)
		if !ok || hold.KnownToWorkers || r.member(b).ID != hold.ID || r.member(b).State != Draining {
			t.Fatalf("hold %+v of %+v", hold, r.member(b))
		}
		r.wantServing(a)
		r.apply(web(a, b))
		r.wantServing(a, b)
		r.apply(web(a))
		if r.member(b).ID != hold.ID {
			t.Error("the ID changed")
		}
		hold.Release()
		r.advance(time.Second)
		if r.member(b) != nil {
			t.Error("a member without flows stays")
		}
	})
}
