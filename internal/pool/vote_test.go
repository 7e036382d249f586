package pool

import (
	"encoding/json"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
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

func exchangeVotes(nodes ...*rig) {
	for _, r := range nodes {
		var opinions []Votes
		for _, peer := range nodes {
			if peer != r {
				opinions = append(opinions, peer.LocalVotes())
			}
		}
		r.SetPeerVotes(opinions)
	}
	synctest.Wait()
}

func TestTheMajorityDecides(t *testing.T) {
	for _, c := range []struct {
		seen  []condition
		want  BackendState
		state string
	}{
		{[]condition{silent, answering, answering}, Serving, "up"},
		{[]condition{silent, answering}, Failing, "down"},
		{[]condition{silent, refusing, answering}, Failing, "down"},
		{[]condition{silent, silent, answering}, Ended, "down"},
		{[]condition{refusing, unsent, unsent}, Failing, "down"},
	} {
		synctest.Test(t, func(t *testing.T) {
			for _, r := range nodesSeeing(t, c.seen...) {
				r.wantState(a, c.want, c.state)
			}
		})
	}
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

func TestNodeThatReachesNoBackendDoesNotVote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := nodesSeeing(t, answering, answering)
		nodes[0].set(silent, a, b, c)
		nodes[0].advance(5 * time.Second)
		exchangeVotes(nodes...)
		nodes[0].wantServing()
		nodes[1].wantServing(a, b, c)
	})
}

func TestNodeDoesNotVoteInUnreachableFamily(t *testing.T) {
	const x, y = "2001:db8::1", "2001:db8::2"
	synctest.Test(t, func(t *testing.T) {
		nodes := []*rig{start(t, withChecks(a, b, x, y)), start(t, withChecks(a, b, x, y))}
		nodes[0].set(silent, a, x, y)
		nodes[0].advance(5 * time.Second)
		exchangeVotes(nodes...)
		nodes[1].wantState(a, Failing, "down")
		nodes[1].wantState(x, Serving, "up")
		nodes[0].wantState(x, Ended, "down")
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
