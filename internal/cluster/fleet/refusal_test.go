package fleet

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/worker/flowrecord"
)

// bidder is a node whose readiness follows the fleet's word, as a verdict does.
type bidder struct {
	*Node
	drained, released atomic.Bool
	reason            atomic.Value
}

type noFlows struct{ flowrecord.Table }

func (noFlows) Walk(func([]flowrecord.Record) error) error        { return nil }
func (noFlows) SyncChanges(func([]flowrecord.Record) error) error { return nil }

func (b *bidder) attracts() bool {
	return !b.drained.Load() && b.released.Load() && b.reason.Load() == ""
}

// newBidders returns two nodes with these keys, the older first. They are not started.
func newBidders(t *testing.T, keys [2]string) (nodes [2]*bidder) {
	var ports [2]Port
	for i := range ports {
		var err error
		ports[i], err = Listen(netip.MustParseAddrPort("127.0.0.1:0"), nil, nil)
		labtest.Check(t, err)
	}
	for i, port := range ports {
		fleet := &config.Fleet{Peers: []string{ports[1-i].address().String()}, CatchUpTimeout: 2 * time.Second}
		for _, key := range []byte(keys[i]) {
			fleet.Keys = append(fleet.Keys, bytes.Repeat([]byte{key}, 32))
		}
		feed, err := flowsync.NewFeed(noFlows{}, 1)
		labtest.Check(t, err)
		b := &bidder{}
		b.Node, err = New(&config.Config{Fleet: fleet}, Options{
			Port: port, Log: zap.NewNop(), Pools: &pools{}, Feed: feed, Orders: orders.New(), Obey: obeyInto(orders.New()),
			CaughtUp: func() { b.released.Store(true) }, Refused: func(reason string) { b.reason.Store(reason) },
			Bid: func() (Bid, bool) { return Bid{Attracts: b.attracts(), Able: !b.drained.Load()}, true },
		})
		labtest.Check(t, err)
		b.self.Started, nodes[i] = int64(i+1), b
		t.Cleanup(func() { b.Close(false); feed.Close() })
	}
	return nodes
}

func awaitYield(t *testing.T, winner, loser *bidder, remedy string) {
	t.Helper()
	labtest.Eventually(t, func() error {
		if winner.attracts() && loser.attracts() {
			t.Fatal("both attract traffic")
		}
		if reason, _ := loser.reason.Load().(string); !winner.attracts() || !strings.Contains(reason, remedy) {
			return fmt.Errorf("the winner is kept out by %q, and the loser by %q", winner.reason.Load(), reason)
		}
		return nil
	})
}

func TestOneOfTwoNodesThatRefuseEachOtherServes(t *testing.T) {
	t.Parallel()
	formattest.JSON[Bid](t, "testdata/v1/bid.json")
	for name, keys := range map[string][2]string{"other keys": {"a", "b"}, "the older is ahead": {"ba", "a"}, "the younger is ahead": {"a", "ba"}, "other versions": {"a", "a"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := newBidders(t, keys)
			if keys[0] == keys[1] {
				nodes[1].tlsConfig.NextProtos = []string{"fwd-flows/2"}
			}
			nodes[0].Start()
			nodes[1].Start()
			awaitYield(t, nodes[0], nodes[1], "give every node the same")
		})
	}
}

func TestADrainedPeerKeepsNobodyOutAndThenWaitsItself(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, [2]string{"a", "b"})
	nodes[0].drained.Store(true)
	nodes[0].Start()
	nodes[1].Start()
	awaitYield(t, nodes[1], nodes[0], "another fleet.key")
	nodes[0].drained.Store(false)
	awaitYield(t, nodes[1], nodes[0], "another fleet.key")
	if len(nodes[0].Status().Peers) > 0 {
		t.Errorf("a node with another key became a peer: %+v", nodes[0].Status().Peers)
	}
}

func TestOnlyTheSNATAddressesOfADeadPeerAreGivenUp(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, [2]string{"a", "a"})
	n, own, floating, theirs := nodes[0], netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.3")
	lost := &peer{goneAt: time.Now(), report: report{UnmanagedSNAT: []netip.Addr{own, floating, theirs}}}
	lost.node.Name = nodes[1].name
	n.ownReport.UnmanagedSNAT = []netip.Addr{own}
	n.peers["lost"], n.peers["standby"] = lost, &peer{report: report{UnmanagedSNAT: []netip.Addr{floating}}}
	if orphans := n.orphanedSNAT(lost); !slices.Equal(orphans, []netip.Addr{theirs}) {
		t.Errorf("the orphans are %v", orphans)
	}
	if n.isDead(t.Context(), lost, nil) { // it has not started, so its port is as a frozen node's
		t.Error("a frozen peer counts as dead")
	}
	nodes[1].Port.Close()
	if !n.isDead(t.Context(), lost, nil) {
		t.Error("a peer without a process counts as alive")
	}
}
