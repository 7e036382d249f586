package fleet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/pool"
)

type pools struct {
	opinion pool.Opinion
	heeded  atomic.Pointer[[]pool.Opinion]
}

func (p *pools) Opinion() pool.Opinion     { return p.opinion }
func (p *pools) Heed(peers []pool.Opinion) { p.heeded.Store(&peers) }
func (p *pools) TableDigest() uint64       { return 0 }

// start runs a node on loopback, with an opinion of so many backends.
func start(t *testing.T, key byte, backends int, peers ...string) *Node {
	port, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), nil, nil)
	labtest.Check(t, err)
	fleet := &config.Fleet{Peers: peers, Keys: [][]byte{bytes.Repeat([]byte{key}, 32)}, ShareHealth: true, CatchUpTimeout: time.Hour}
	n, err := Start(&config.Config{Fleet: fleet}, Options{Port: port, Log: zap.NewNop(), Pools: &pools{opinion: make(pool.Opinion, backends)}, CaughtUp: func() {}})
	labtest.Check(t, err)
	t.Cleanup(func() { n.Close(false) })
	return n
}

func awaitOpinions(t *testing.T, n *Node, sizes ...int) {
	t.Helper()
	labtest.Eventually(t, func() error {
		var got []int
		if heeded := n.Pools.(*pools).heeded.Load(); heeded != nil {
			for _, opinion := range *heeded {
				got = append(got, len(opinion))
			}
		}
		if slices.Sort(got); !slices.Equal(got, sizes) || !n.Status().CaughtUp {
			return fmt.Errorf("heeds opinions of %v backends, want %v: %+v", got, sizes, n.Status())
		}
		return nil
	})
}

func TestOpinionsOfAnySizeReachAllAndLeaveWithTheirNode(t *testing.T) {
	t.Parallel()
	first := start(t, 1, 1)
	second, third := start(t, 1, 2, first.name), start(t, 1, 20_000, first.name)
	awaitOpinions(t, first, 2, 20_000)
	awaitOpinions(t, second, 1, 20_000)
	awaitOpinions(t, third, 1, 2)
	labtest.Check(t, third.list.Leave(labtest.Patience))
	awaitOpinions(t, first, 2)
}

func TestAnotherKeyIsNamedAndKeepsNobodyWaiting(t *testing.T) {
	t.Parallel()
	first := start(t, 1, 1)
	stranger := start(t, 2, 1, first.name)
	awaitOpinions(t, stranger)
	if warnings := stranger.Status().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "another fleet.key") || len(first.Status().Peers) > 0 {
		t.Errorf("warnings %q, and peers %v", warnings, first.Status().Peers)
	}
}

func listener() (*Node, *peer) {
	p := &peer{identity: identity{Run: 7}}
	return &Node{self: identity{Run: 9}, peers: map[string]*peer{"a": p}}, p
}

func TestAReportCountsOnce(t *testing.T) {
	good := report{Format: reportFormat, From: "a", Run: 7, ToRun: 9, Number: 5, Ballot: &ballot{1, pool.Opinion{4}}}
	for name, change := range map[string]func(*report){
		"repeated":             func(r *report) { r.Number = 5 },
		"older":                func(r *report) { r.Number = 4 },
		"of an earlier run":    func(r *report) { r.Run = 6 },
		"for another receiver": func(r *report) { r.ToRun = 8 },
		"of a stranger":        func(r *report) { r.From = "b" },
		"of another format":    func(r *report) { r.Format++ },
	} {
		n, p := listener()
		bad := good
		bad.Number, bad.Ballot = 6, &ballot{Edition: 2}
		change(&bad)
		for i, r := range []report{good, bad} {
			data, _ := json.Marshal(r)
			n.hear(data, time.Unix(int64(i), 0))
		}
		if n.rejected != 1 || p.report.Ballot.Edition != 1 || p.heardAt.Unix() != 0 {
			t.Errorf("a report that is %s counted: %+v", name, p.report)
		}
	}
}

func TestASilentPeerLosesItsVote(t *testing.T) {
	n, p := listener()
	n.settings.Store(start(t, 1, 0).settings.Load())
	p.report.Ballot, p.heardAt = &ballot{1, pool.Opinion{4}}, time.Now()
	for quiet, counts := range map[time.Duration]bool{silence - 1: true, silence: false} {
		if ballots, _, _ := n.gather(nil, 0, p.heardAt.Add(quiet)); (ballots["a"] != nil) != counts {
			t.Errorf("after %s of silence, the ballots are %v", quiet, ballots)
		}
	}
}

func FuzzReports(f *testing.F) {
	f.Add([]byte(`{"format":1,"from":"a","run":7,"to_run":9,"number":1,"snat":["10.0.0.200"],"demand":{"web/flows":2},"ballot":{"edition":1,"opinion":[5]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		n, _ := listener()
		n.hear(data, time.Now())
		n.hear(data, time.Now())
		if n.Status().Rejected == 0 {
			t.Fatal("a report counted twice")
		}
	})
}
