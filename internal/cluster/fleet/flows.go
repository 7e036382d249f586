package fleet

import (
	"context"
	"net"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	resubscribeDelay = 500 * time.Millisecond
	// replicaSources is how many peers are also asked for their copies. Each has nearly
	// the whole fleet's.
	replicaSources = 3
)

func (n *Node) serveFlows(conn net.Conn, authenticated func()) {
	if n.Feed == nil {
		return
	}
	if serve, err := n.Feed.Admit(n.ctx, conn, n.tlsConfig); err == nil {
		authenticated()
		_ = serve() // the subscriber reports it, and comes again
	}
}

// followFlows subscribes to a peer's flows, again and again until ctx ends.
func (n *Node) followFlows(ctx context.Context, p *peer) {
	for again := true; again; again = sleep(ctx, resubscribeDelay, nil) {
		session, cancel := context.WithCancel(ctx)
		n.mu.Lock()
		s := flowsync.Subscription{
			Secure: n.tlsConfig, WithCopies: (!n.caughtUp || p.needsResync) && n.isReplicaSourceLocked(p),
			ApplySync: func(messages []flowrecord.SyncMessage) error { return n.applySync(p, messages) },
			CaughtUp:  func() { n.setFlowState(p, admin.FlowsCurrent, "") },
		}
		p.resubscribe, p.needsResync = cancel, false
		n.mu.Unlock()
		conn, err := n.Port.dial(session, p.node.Name)
		if err == nil {
			err = s.Follow(session, conn)
		}
		if session.Err() == nil {
			n.setFlowState(p, admin.FlowsBroken, err.Error())
		} else {
			n.setFlowState(p, admin.FlowsCatchingUp, "")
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
	refused, err := n.Learn(messages)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.received += uint64(len(messages))
	n.syncFailures.NoBackend += refused.NoBackend
	n.syncFailures.TableFull += refused.TableFull
	n.syncFailures.Conflict += refused.Conflict
	if refused.TableFull > 0 {
		n.tableFullAt = time.Now()
	}
	if p.needsResync = p.needsResync || refused.NoBackend > 0; p.needsResync && n.settings.Load() != before {
		p.resubscribe() // Configure came too early to know
	}
	return err
}

func (n *Node) setFlowState(p *peer, state, problem string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if state == admin.FlowsBroken && p.flowState != state {
		n.Log.Warn("a peer's flows do not arrive; retrying", zap.String("peer", p.node.Name), zap.String("reason", problem))
	}
	p.flowState, p.flowError = state, problem
}
