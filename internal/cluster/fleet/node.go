// Package fleet connects a node to its peers. The memberlist library gossips who the peers
// are, and carries their reports: health votes, rate-limit demand and digests of the
// configuration. Package flowsync replicates their flows over the same port.
//
// Start reading at node.go. members.go tracks membership, report.go exchanges the reports,
// and flows.go subscribes to the flows. refusal.go is about a peer that refuses this node, and
// snat.go about the flows of one that is lost. orders.go and summary.go serve --fleet.
package fleet

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// leaveTimeout is how long a stop waits for its leave message to reach a peer.
const leaveTimeout = 500 * time.Millisecond

// Pools is what a node needs of a pool.Manager.
type Pools interface {
	LocalVotes(idle bool) (votes, asides pool.Votes)
	SetPeerVotes(pool.PeerVotes)
	TableDigest() uint64
}

// Judge is what a node needs of the keeper of its verdict.
type Judge interface {
	Standing() Standing
	// SetPeers gets the standings of the peers that report.
	SetPeers([]*Standing)
}

// Options are what a node needs from its process. The functions are called from any goroutine.
type Options struct {
	Port    Port
	Version string
	Log     *zap.Logger
	Pools   Pools
	Judge   Judge
	Policy  func() *acl.Policy
	// Feed serves this node's flows, and is nil unless flows are shared. ApplySync stores a
	// peer's flows as replicas.
	Feed      *flowsync.Feed
	ApplySync func([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error)
	// Histories has the earlier owners of untracked connections, and AdoptHistories takes a peer's.
	Histories      func() *plan.Histories
	AdoptHistories func([]byte) error
	// Resumed is set if a predecessor's traffic is still coming.
	Resumed bool
	// Obey puts orders from a peer in force, saving them in Orders, and then says how the keys stand.
	Orders *orders.Store
	Obey   func(list []orders.Order, keys []string) (map[string]admin.Effect, error)
	// Upgraded is set if the pools still have the peer votes that a predecessor received.
	Upgraded bool
	// CaughtUp is called once: when the node has all its peers' reports and flows, or at
	// catch_up_timeout.
	CaughtUp func()
	// Bid is this node's, apart from Started. It is not judged until the start is over.
	Bid func() (own Bid, judged bool)
	// Refused is called often, with the reason for which a peer keeps this node out, or with "".
	Refused func(reason string)
	// FormerPeers had copies of a predecessor's flows.
	FormerPeers []string
}

// Node is this process's membership of a fleet. Configure and Status accept a nil Node,
// which stands for no fleet.
type Node struct {
	Options
	settings  atomic.Pointer[config.Fleet]
	self      nodeMeta
	name      string
	tlsConfig *tls.Config
	transport *transport
	list      *memberlist.Memberlist
	ctx       context.Context
	cancel    context.CancelFunc
	running   sync.WaitGroup
	meter     meter

	mu            sync.Mutex // guards the fields below, and every peer
	peers         map[string]*peer
	ownReport     report // without the fields that differ from peer to peer
	triedAllPeers bool   // each configured peer was tried once
	caughtUp      bool
	summarizedAt  time.Time
	questions     questions
	syncFailures  flowrecord.SyncFailures
	tableFullAt   time.Time // when a replica last found the table full
	received      uint64
	rejected      uint64
	// joinErrors has the configured peers that could not be joined, and why.
	joinErrors map[string]string
	refusals   map[string]*refusal // by the peer's address
	resolved   map[string][]string // by an entry of fleet.peers, the addresses that it last stood for
}

// New does all that can fail. The node leaves its port alone until Start, since a
// predecessor may still be reading it.
func New(cfg *config.Config, options Options) (n *Node, err error) {
	n = &Node{Options: options, name: options.Port.address().String(), peers: map[string]*peer{}, joinErrors: map[string]string{}, refusals: map[string]*refusal{}, resolved: map[string][]string{}}
	n.self = nodeMeta{Run: rand.Uint64() | 1, Started: time.Now().UnixMilli(), Flows: options.Feed != nil, Orders: true, Version: fmt.Sprintf("%.64s", options.Version)}
	n.Configure(cfg)
	n.tlsConfig, err = flowsync.TLSConfig(cfg.Fleet.Keys)
	if err != nil {
		return nil, err
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.transport = &transport{options.Port, n.ctx, make(chan *memberlist.Packet), make(chan net.Conn)}
	n.list, err = n.newMemberlist(n.transport)
	if err != nil {
		n.cancel()
		return nil, fmt.Errorf("join the fleet: %w", err)
	}
	return n, nil
}

// Start joins the fleet in the background.
func (n *Node) Start() {
	n.running.Go(n.transport.receive)
	n.running.Go(func() { n.transport.accept(n.serveFlows, n.tellBid) })
	n.running.Go(n.joinLoop)
	n.running.Go(n.voteLoop)
	if n.Feed != nil {
		n.running.Go(func() { n.Feed.Run(n.ctx) })
	}
}

// Configure applies a reload. It asks again for the flows that could not be replicated
// before, since their backend may be known now.
func (n *Node) Configure(cfg *config.Config) {
	if n == nil {
		return
	}
	n.settings.Store(cfg.Fleet)
	n.mu.Lock()
	defer n.mu.Unlock()
	// Even the first report names the SNAT addresses, since it may be the last.
	n.ownReport.Config, n.ownReport.SNAT, n.ownReport.UnmanagedSNAT = cfg.FleetDigest(), cfg.Dataplane.SNAT, nil
	if !cfg.Dataplane.ManageAddresses {
		n.ownReport.SNAT, n.ownReport.UnmanagedSNAT = nil, cfg.Dataplane.SNAT
	}
	for _, p := range n.peers {
		if p.needsResync && p.resubscribe != nil {
			p.resubscribe()
		}
	}
}

// Close stops the node and closes its port. With leave, it first tells the peers that it
// is leaving, which a node with a successor must not do.
func (n *Node) Close(leave bool) {
	if leave {
		n.collectBallots(&ballot{Standing: &Standing{}}, 0, time.Now()) // so that they do not count on this node
		_ = n.list.Leave(leaveTimeout)                                  // the peers find out anyway
	}
	n.mu.Lock()
	n.cancel() // no peer's goroutines start after this
	n.mu.Unlock()
	_ = n.list.Shutdown() // it cannot fail with this transport
	n.Port.Close()
	n.running.Wait()
}
