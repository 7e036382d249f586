package fleet

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/plan"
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

// newBidders returns nodes with these keys that list each other, the oldest first. They are not started.
func newBidders(t *testing.T, keys ...string) (nodes []*bidder) {
	var ports []Port
	var peers []string
	for range keys {
		port, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), nil, nil)
		labtest.Check(t, err)
		ports, peers = append(ports, port), append(peers, port.address().String())
	}
	for i, port := range ports {
		fleet := &config.Fleet{Peers: peers, CatchUpTimeout: 2 * time.Second}
		for _, key := range []byte(keys[i]) {
			fleet.Keys = append(fleet.Keys, bytes.Repeat([]byte{key}, 32))
		}
		nodes = append(nodes, newBidder(t, port, fleet))
		nodes[i].self.Started = int64(i + 1)
	}
	return nodes
}

func newBidder(t *testing.T, port Port, fleet *config.Fleet) *bidder {
	feed, err := flowsync.NewFeed(noFlows{}, 1)
	labtest.Check(t, err)
	b := &bidder{}
	b.Node, err = New(&config.Config{Fleet: fleet}, Options{
		Port: port, Log: zap.NewNop(), Pools: &pools{}, Feed: feed, Orders: orders.New(), Obey: obeyInto(orders.New()),
		Histories: func() *plan.Histories { return nil }, AdoptHistories: func([]byte) error { return nil },
		CaughtUp: func() { b.released.Store(true) },
		Refused: func(reason string) {
			b.reason.Store(reason)
			b.Summarize(admin.Node{Ready: b.attracts()}, func(*admin.Status) {})
		},
		Bid: func() (Bid, bool) { return Bid{Attracts: b.attracts(), Able: !b.drained.Load()}, true },
	})
	labtest.Check(t, err)
	t.Cleanup(func() { b.Close(false); feed.Close() })
	return b
}

// restart keeps the port bound, so that no other test can take it.
func (b *bidder) restart(t *testing.T) *bidder {
	tcp, err := b.Port.TCP.(*net.TCPListener).File()
	labtest.Check(t, err)
	udp, err := b.Port.UDP.(*net.UDPConn).File()
	labtest.Check(t, err)
	port, err := Listen(b.Port.address(), tcp, udp)
	labtest.Check(t, err)
	b.Close(false)
	next := newBidder(t, port, b.settings.Load())
	next.Start()
	return next
}

func (b *bidder) setPeers(peers ...string) {
	fleet := *b.settings.Load()
	fleet.Peers = peers
	b.Configure(&config.Config{Fleet: &fleet})
}

func await(t *testing.T, what string, met func() bool) {
	t.Helper()
	labtest.Eventually(t, func() error {
		if !met() {
			return fmt.Errorf("it is not so that %s", what)
		}
		return nil
	})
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
			nodes := newBidders(t, keys[:]...)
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
	nodes := newBidders(t, "a", "b")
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

func TestAWaitingNodeWithAStaleKeyKeepsNoRestartedPeerOut(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string][]string{"one peer": {"a", "b"}, "two peers": {"a", "b", "b"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := newBidders(t, keys...)
			stale, good := nodes[0], nodes[1:]
			stale.drained.Store(true)
			for _, b := range nodes {
				b.Start()
			}
			for _, b := range good {
				awaitYield(t, b, stale, "another fleet.key")
			}
			await(t, "it has seen them serve", func() bool {
				stale.mu.Lock()
				defer stale.mu.Unlock()
				return !slices.ContainsFunc(good, func(b *bidder) bool { return stale.refusals[b.name] == nil || !stale.refusals[b.name].goesFirst })
			})
			stale.drained.Store(false)
			for _, b := range good {
				awaitYield(t, b.restart(t), stale, "another fleet.key")
			}
		})
	}
}

func TestANodeBesideAServingPeerWaitsOnlyForARefuserThatServes(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, "a", "b", "b")
	stale, serving, joining := nodes[0], nodes[1], nodes[2]
	stale.CaughtUp = func() {} // it is older and able, and stays at its start
	stale.setPeers()
	serving.setPeers()
	for _, b := range nodes {
		b.Start()
	}
	await(t, "it serves", joining.attracts)
	joining.drained.Store(true)
	stale.released.Store(true)
	awaitYield(t, stale, joining, "another fleet.key")
}

func TestARefusalEndsWhenItsPeerLeavesTheFile(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, "a", "b")
	nodes[1].setPeers(strings.Replace(nodes[0].name, "127.0.0.1", "localhost", 1))
	nodes[0].Start()
	nodes[1].Start()
	awaitYield(t, nodes[0], nodes[1], "another fleet.key")
	nodes[1].setPeers()
	await(t, "it serves", nodes[1].attracts)
}

func TestFlowsAreCopiedOnlyByAReadyPeerThatHasThemAll(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, "a", "a")
	n, other := nodes[0], nodes[1]
	other.ApplySync = func([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error) {
		return flowrecord.SyncFailures{TableFull: 1}, nil
	}
	n.Start()
	other.Start()
	await(t, "they are copied", n.FlowsAreCopied)
	other.mu.Lock()
	p := other.peers[n.name]
	other.mu.Unlock()
	for name, change := range map[string][2]func(){
		"is drained": {func() { other.drained.Store(true) }, func() { other.drained.Store(false) }},
		"does not get them": {
			func() { other.setFlowState(p, admin.FlowSyncBroken, "") }, func() { other.setFlowState(p, admin.FlowSyncCurrent, "") },
		},
		"has no room": {
			func() { labtest.Check(t, other.applySync(p, nil)) }, func() { other.mu.Lock(); p.resubscribe(); other.mu.Unlock() },
		},
	} {
		change[0]()
		await(t, "a peer that "+name+" is left out", func() bool { return !n.FlowsAreCopied() })
		change[1]()
		await(t, "it counts again", n.FlowsAreCopied)
	}
}

func TestOnlyTheSNATAddressesOfADeadPeerAreGivenUp(t *testing.T) {
	t.Parallel()
	nodes := newBidders(t, "a", "a")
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
