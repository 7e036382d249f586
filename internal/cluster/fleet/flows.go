package fleet

import (
	"context"
	"maps"
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	resubscribeDelay = 500 * time.Millisecond
	// replicaSources is how many of the oldest peers are also asked for their replicas.
	// Each has nearly all the fleet's flows.
	replicaSources = 3
)

func (n *Node) serveFlows(conn net.Conn, authenticated func()) {
	if n.Feed == nil {
		return
	}
	if serve, err := n.Feed.Accept(n.ctx, conn, n.tlsConfig, n.servedHistories); err == nil {
		authenticated()
		_ = serve() // the subscriber logs the error, and reconnects
	}
}

// isJoining reports whether the node has yet to draw traffic. Until then it takes its peers' earlier
// owners, and passes on none. Afterwards only its own are true of its untracked connections.
func (n *Node) isJoining() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.caughtUp && !n.Resumed
}

func (n *Node) servedHistories() *plan.Histories {
	if n.isJoining() {
		return nil
	}
	return n.Histories()
}

func (n *Node) adoptHistories(data []byte) error {
	if !n.isJoining() {
		return nil
	}
	return n.AdoptHistories(data)
}

// followFlows subscribes to a peer's flows, and resubscribes until ctx ends.
func (n *Node) followFlows(ctx context.Context, p *peer) {
	for again := true; again; again = concurrent.Sleep(ctx, resubscribeDelay, nil) {
		session, cancel := context.WithCancel(ctx)
		n.mu.Lock()
		s := flowsync.Subscription{
			TLS: n.tlsConfig, WithReplicas: (!n.caughtUp || p.needsResync || n.refusals[p.node.Name] != nil) && n.isReplicaSourceLocked(p),
			ApplySync:      func(messages []flowrecord.SyncMessage) error { return n.applySync(p, messages) },
			AdoptHistories: n.adoptHistories,
			CaughtUp:       func() { n.setFlowState(p, admin.FlowSyncCurrent, "") },
		}
		p.resubscribe, p.needsResync, p.refusedAt = cancel, false, time.Time{}
		n.mu.Unlock()
		conn, err := n.Port.dial(session, p.node.Name)
		if err == nil {
			err = s.Receive(session, conn)
		}
		if flowsync.IsRefusal(err) {
			n.noteRefusal(p.node.Name, err.Error()+"; give every node the same fleet.key and version")
		}
		if session.Err() == nil {
			n.setFlowState(p, admin.FlowSyncBroken, err.Error())
		} else {
			n.setFlowState(p, admin.FlowSyncCatchingUp, "")
		}
		cancel()
	}
}

func (n *Node) isReplicaSourceLocked(p *peer) bool {
	older := 0
	for _, other := range n.peers {
		if other.isMember() && other.Flows && other.Started < p.Started {
			older++
		}
	}
	return older < replicaSources
}

func (n *Node) applySync(p *peer, messages []flowrecord.SyncMessage) error {
	before := n.settings.Load()
	refused, err := n.ApplySync(messages)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.received += uint64(len(messages))
	n.syncFailures.NoBackend += refused.NoBackend
	n.syncFailures.TableFull += refused.TableFull
	n.syncFailures.Conflict += refused.Conflict
	if refused.TableFull > 0 {
		n.tableFullAt = time.Now()
	}
	if refused != (flowrecord.SyncFailures{}) {
		p.refusedAt = time.Now()
	}
	p.needsResync = p.needsResync || refused.NoBackend > 0
	if p.needsResync && n.settings.Load() != before {
		p.resubscribe() // a reload came during ApplySync, before needsResync was set
	}
	return err
}

// FlowsAreCopied reports whether a peer that serves has all of this node's flows. It accepts a nil Node.
func (n *Node) FlowsAreCopied() bool {
	if n == nil {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.ContainsFunc(slices.Collect(maps.Values(n.peers)), func(p *peer) bool { return p.serves() && p.report.HasFlows })
}

func (n *Node) setFlowState(p *peer, state, problem string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if state == admin.FlowSyncBroken && p.flowState != state {
		n.Log.Warn("a peer's flows do not arrive; retrying", zap.String("peer", p.node.Name), zap.String("reason", problem))
	}
	p.flowState, p.flowError = state, problem
}
