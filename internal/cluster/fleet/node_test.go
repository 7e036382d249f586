package fleet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
)

type pools struct {
	votes   pool.Votes
	applied atomic.Pointer[[]pool.Votes]
}

func (p *pools) LocalVotes(idle bool) (votes, asides pool.Votes) {
	if idle {
		return nil, p.votes
	}
	return p.votes, nil
}
func (p *pools) SetPeerVotes(peers pool.PeerVotes) { p.applied.Store(&peers.Voters) }
func (p *pools) TableDigest() uint64               { return 0 }

type judge struct{ standing Standing }

func (j judge) Standing() Standing { return j.standing }
func (judge) SetPeers([]*Standing) {}

// start runs a node on loopback that votes on the given number of backends.
func start(t *testing.T, backends int, peers ...string) *Node {
	port, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), nil, nil)
	labtest.Check(t, err)
	fleet := &config.Fleet{Peers: peers, Keys: [][]byte{bytes.Repeat([]byte{1}, 32)}, ShareHealth: true, CatchUpTimeout: time.Hour}
	store := orders.New()
	n, err := New(&config.Config{Fleet: fleet}, Options{Port: port, Log: zap.NewNop(), Pools: &pools{votes: make(pool.Votes, backends)}, CaughtUp: func() {},
		Bid: func() (Bid, bool) { return Bid{}, true }, Refused: func(string) {}, Orders: store, Obey: obeyInto(store), Judge: judge{Standing{Ready: true}},
	})
	labtest.Check(t, err)
	n.Start()
	t.Cleanup(func() { n.Close(false) })
	return n
}

func awaitVotes(t *testing.T, n *Node, sizes ...int) {
	t.Helper()
	labtest.Eventually(t, func() error {
		var got []int
		if applied := n.Pools.(*pools).applied.Load(); applied != nil {
			for _, votes := range *applied {
				got = append(got, len(votes))
			}
		}
		slices.Sort(got)
		if !slices.Equal(got, sizes) || !n.Status().CaughtUp {
			return fmt.Errorf("has votes on %v backends, want %v: %+v", got, sizes, n.Status())
		}
		return nil
	})
}

func TestVotesReachAllPeersAndLeaveWithTheirNode(t *testing.T) {
	t.Parallel()
	first := start(t, 1)
	second, third := start(t, 2, first.name), start(t, 20_000, first.name)
	awaitVotes(t, first, 2, 20_000)
	awaitVotes(t, second, 1, 20_000)
	awaitVotes(t, third, 1, 2)
	labtest.Check(t, third.list.Leave(labtest.Timeout))
	third.cancel()
	awaitVotes(t, first, 2)
}

func nodeWithPeer() (*Node, *peer) {
	p := &peer{nodeMeta: nodeMeta{Run: 7}}
	return &Node{self: nodeMeta{Run: 9}, peers: map[string]*peer{"a": p}}, p
}

func TestTheFirstReportNamesTheSNATAddresses(t *testing.T) {
	snat := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	for _, held := range []bool{true, false} {
		n, _ := nodeWithPeer()
		n.Configure(&config.Config{Fleet: &config.Fleet{}, Dataplane: config.Dataplane{SNAT: snat, ManageAddresses: held}})
		if r := n.ownReport; !slices.Equal(r.snat(), snat) || (r.SNAT != nil) != held {
			t.Errorf("with manage_addresses: %t the report is %+v", held, r)
		}
	}
}

func TestAReportCountsOnce(t *testing.T) {
	good := report{Format: reportFormat, From: "a", Run: 7, ToRun: 9, Number: 5, Ballot: &ballot{Edition: 1, Votes: pool.Votes{4}}}
	for name, change := range map[string]func(*report){
		"repeated":             func(r *report) { r.Number = 5 },
		"older":                func(r *report) { r.Number = 4 },
		"of an earlier run":    func(r *report) { r.Run = 6 },
		"for another receiver": func(r *report) { r.ToRun = 8 },
		"of an unknown peer":   func(r *report) { r.From = "b" },
		"of another format":    func(r *report) { r.Format++ },
	} {
		n, p := nodeWithPeer()
		bad := good
		bad.Number, bad.Ballot = 6, &ballot{Edition: 2}
		change(&bad)
		for i, r := range []report{good, bad} {
			data, _ := json.Marshal(r)
			n.receiveReport(data, time.Unix(int64(i), 0))
		}
		if n.rejected != 1 || p.report.Ballot.Edition != 1 || p.reportedAt.Unix() != 0 {
			t.Errorf("a report that is %s counted: %+v", name, p.report)
		}
	}
}

func TestASilentPeerLosesItsVote(t *testing.T) {
	n, p := nodeWithPeer()
	n.settings.Store(start(t, 0).settings.Load())
	p.report.Ballot, p.reportedAt = &ballot{Edition: 1, Votes: pool.Votes{4}}, time.Now()
	for quiet, counts := range map[time.Duration]bool{reportTimeout - 1: true, reportTimeout: false} {
		if ballots, _, _ := n.collectBallots(&ballot{}, 0, p.reportedAt.Add(quiet)); (ballots.current["a"] != nil) != counts || (ballots.lost["a"] != nil) == counts {
			t.Errorf("after %s of silence, the ballots are %v", quiet, ballots)
		}
	}
}

func FuzzReports(f *testing.F) {
	f.Add([]byte(`{"format":1,"from":"a","run":7,"to_run":9,"number":1,"snat":["10.0.0.200"],"demand":{"web/flows":2},"ballot":{"edition":1,"opinion":[5]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		n, _ := nodeWithPeer()
		n.receiveReport(data, time.Now())
		n.receiveReport(data, time.Now())
		if n.Status().Rejected == 0 {
			t.Fatal("a report counted twice")
		}
	})
}
