package fleet

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/pool"
)

func TestOnlyANodeThatCarriesTrafficVotes(t *testing.T) {
	ready, elsewhere := Standing{Ready: true}, Standing{Ready: true, VIPsElsewhere: true}
	for name, c := range map[string]struct {
		own    Standing
		peer   *Standing
		silent time.Duration
		votes  bool
	}{
		"ready":                        {own: ready, peer: &elsewhere, votes: true},
		"not ready":                    {peer: &ready},
		"a standby":                    {own: elsewhere, peer: &ready},
		"a standby of the old release": {own: elsewhere},
		"no host has the VIPs":         {own: elsewhere, peer: &elsewhere, votes: true},
		"the active node is silent":    {own: elsewhere, peer: &ready, silent: reportTimeout, votes: true},
	} {
		n, p := nodeWithPeer()
		n.Pools, n.Judge = &pools{votes: pool.Votes{4}}, judge{c.own}
		p.report.Ballot, p.reportedAt = &ballot{Standing: c.peer}, time.Now()
		if b := n.fillBallot(p.reportedAt.Add(c.silent)); (b.Votes != nil) != c.votes || (b.Asides != nil) == c.votes {
			t.Errorf("%s: the ballot is %+v", name, b)
		}
	}
}

func TestAPeerThatStoppedIsNoWitness(t *testing.T) {
	n, p := nodeWithPeer()
	n.settings.Store(start(t, 0).settings.Load())
	p.report.Ballot, p.goneAt = &ballot{Asides: pool.Votes{4}, Standing: &Standing{}}, time.Now()
	if all, _, _ := n.collectBallots(&ballot{}, 0, time.Now()); len(all.current)+len(all.lost) > 0 {
		t.Errorf("the ballots are %+v", all)
	}
}

func TestAPeerWhoseHostRefusesIsNoWitness(t *testing.T) {
	t.Parallel()
	crashed, n := start(t, 1), start(t, 0)
	name := crashed.name
	crashed.Close(false)
	p := &peer{goneAt: time.Now(), report: report{Ballot: &ballot{Votes: pool.Votes{4}}}, reportedAt: time.Now().Add(-reportTimeout)}
	n.mu.Lock()
	n.peers[name] = p
	n.mu.Unlock()
	labtest.Eventually(t, func() error {
		if all, _, _ := n.collectBallots(&ballot{}, 0, time.Now()); len(all.lost) > 0 {
			return errors.New("its ballot is remembered")
		}
		return nil
	})
}

func TestALostPeerIsRememberedWhileThisNodeHasTrouble(t *testing.T) {
	n, p := nodeWithPeer()
	n.settings.Store(start(t, 0).settings.Load())
	p.report.Ballot, p.reportedAt = &ballot{Votes: pool.Votes{4}}, time.Now()
	troubled := &Standing{Faults: map[netip.Addr]map[string]Faults{netip.IPv6Loopback(): {"web": Unserved}}}
	for _, step := range []struct {
		after time.Duration
		own   *Standing
		lost  int
	}{{lostPeerMemory, &Standing{}, 1}, {2 * lostPeerMemory, troubled, 1}, {2 * lostPeerMemory, &Standing{}, 0}, {3 * lostPeerMemory, troubled, 0}} {
		if all, _, _ := n.collectBallots(&ballot{Standing: step.own}, 0, p.reportedAt.Add(step.after)); len(all.lost) != step.lost {
			t.Errorf("%+v: the lost ballots are %v", step, all.lost)
		}
	}
}

func TestAcceptsV1BallotWithAStanding(t *testing.T) {
	formattest.JSON[ballot](t, "testdata/v1/ballot.json")
}
