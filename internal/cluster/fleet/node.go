// Package fleet joins a node to its peers. memberlist finds out who they are
// and carries their reports; package flowshare brings their flows.
package fleet

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// leaveTimeout is how long a stop waits to have told some peer.
const leaveTimeout = 500 * time.Millisecond

// Pools is what a node needs of a pool.Manager.
type Pools interface {
	LocalVotes() pool.Votes
	SetPeerVotes(peers []pool.Votes)
	TableDigest() uint64
}

// Options are what a node needs from its process. The functions are called from any goroutine.
type Options struct {
	Port    Port
	Version string
	Log     *zap.Logger
	Pools   Pools
	Limits  func() *acl.Policy
	// Feed is nil unless flows are shared. Then Learn copies a peer's.
	Feed  *flowsync.Feed
	Learn func([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error)
	// Upgraded is set if the pools still have the votes that a predecessor heard.
	Upgraded bool
	// CaughtUp is called once.
	CaughtUp func()
}

// Node is one member of a fleet. A nil Node is alone.
type Node struct {
	Options
	settings  atomic.Pointer[settings]
	self      nodeMeta
	name      string
	tlsConfig *tls.Config
	list      *memberlist.Memberlist
	ctx       context.Context
	cancel    context.CancelFunc
	running   sync.WaitGroup

	mu            sync.Mutex
	peers         map[string]*peer
	ownReport     report // but for what differs from peer to peer
	triedAllPeers bool   // each configured peer was tried once
	caughtUp      bool
	syncFailures  flowrecord.SyncFailures
	tableFullAt   time.Time // when a copy last found no room
	received      uint64
	rejected      uint64
	// joinErrors has the configured peers that could not be joined, and why.
	joinErrors map[string]string
}

// settings are those that a reload may change.
type settings struct {
	*config.Fleet
	heldSNAT []netip.Addr
}

// Start joins the fleet in the background.
func Start(cfg *config.Config, options Options) (n *Node, err error) {
	n = &Node{Options: options, name: options.Port.address().String(), peers: map[string]*peer{}, joinErrors: map[string]string{}}
	n.self = nodeMeta{Run: rand.Uint64() | 1, Started: time.Now().UnixMilli(), Flows: options.Feed != nil, Version: fmt.Sprintf("%.64s", options.Version)}
	n.Configure(cfg)
	if n.tlsConfig, err = flowsync.Secure(cfg.Fleet.Keys); err != nil {
		return nil, err
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	t := &transport{options.Port, n.ctx, make(chan *memberlist.Packet), make(chan net.Conn)}
	if n.list, err = n.newMemberlist(t); err != nil {
		n.cancel()
		return nil, fmt.Errorf("join the fleet: %w", err)
	}
	n.running.Go(t.receive)
	n.running.Go(func() { t.accept(n.serveFlows) })
	n.running.Go(n.joinLoop)
	n.running.Go(n.voteLoop)
	if n.Feed != nil {
		n.running.Go(func() { n.Feed.Run(n.ctx) })
	}
	return n, nil
}

// Configure takes a reload. Flows that had no place before are asked for again.
func (n *Node) Configure(cfg *config.Config) {
	if n == nil {
		return
	}
	next := &settings{Fleet: cfg.Fleet}
	if cfg.Dataplane.ManageAddresses {
		next.heldSNAT = cfg.Dataplane.SNAT
	}
	n.settings.Store(next)
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.peers {
		if p.needsResync && p.resubscribe != nil {
			p.resubscribe()
		}
	}
}

// Close ends everything, and closes the port. A node that has a successor does not leave.
func (n *Node) Close(leave bool) {
	if leave {
		_ = n.list.Leave(leaveTimeout) // the peers find out anyway
	}
	n.mu.Lock()
	n.cancel() // no peer's goroutines start after this
	n.mu.Unlock()
	_ = n.list.Shutdown() // it has nothing to fail at
	n.Port.Close()
	n.running.Wait()
}

// sleep reports whether the time has passed, or wake has come, before ctx ended.
func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
