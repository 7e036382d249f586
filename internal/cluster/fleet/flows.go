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
	resubscribePause = 500 * time.Millisecond
	// elders is how many peers are also asked for their copies. Each has nearly
	// the whole fleet's.
	elders = 3
)

func (n *Node) serveFlows(conn net.Conn, known func()) {
	if n.Feed == nil {
		return
	}
	if serve, err := n.Feed.Admit(n.ctx, conn, n.secure); err == nil {
		known()
		_ = serve() // the subscriber reports it, and comes again
	}
}

// followFlows subscribes to a peer's flows, again and again until ctx ends.
func (n *Node) followFlows(ctx context.Context, p *peer) {
	for again := true; again; again = pause(ctx, resubscribePause, nil) {
		session, cancel := context.WithCancel(ctx)
		n.mu.Lock()
		s := flowsync.Subscription{
			Secure: n.secure, WithCopies: (!n.caughtUp || p.missed) && n.isElder(p),
			ApplySync: func(notices []flowrecord.SyncMessage) error { return n.learn(p, notices) },
			CaughtUp:  func() { n.noteFlows(p, admin.FlowsCurrent, "") },
		}
		p.resubscribe, p.missed = cancel, false
		n.mu.Unlock()
		conn, err := n.Port.dial(session, p.node.Name)
		if err == nil {
			err = s.Follow(session, conn)
		}
		if session.Err() == nil {
			n.noteFlows(p, admin.FlowsBroken, err.Error())
		} else {
			n.noteFlows(p, admin.FlowsCatchingUp, "")
		}
		cancel()
	}
}

func (n *Node) isElder(p *peer) bool {
	older := 0
	for _, other := range n.peers {
		if other.member() && other.Flows && other.Started < p.Started {
			older++
		}
	}
	return older < elders
}

func (n *Node) learn(p *peer, notices []flowrecord.SyncMessage) error {
	before := n.settings.Load()
	refused, err := n.Learn(notices)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.received += uint64(len(notices))
	n.refused.NoBackend += refused.NoBackend
	n.refused.TableFull += refused.TableFull
	n.refused.Conflict += refused.Conflict
	if refused.TableFull > 0 {
		n.crampedAt = time.Now()
	}
	if p.missed = p.missed || refused.NoBackend > 0; p.missed && n.settings.Load() != before {
		p.resubscribe() // Configure came too early to know
	}
	return err
}

func (n *Node) noteFlows(p *peer, state, fault string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if state == admin.FlowsBroken && p.flows != state {
		n.Log.Warn("a peer's flows do not arrive; retrying", zap.String("peer", p.node.Name), zap.String("reason", fault))
	}
	p.flows, p.flowsFault = state, fault
}
