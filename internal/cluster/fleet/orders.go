package fleet

import (
	"context"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	// confirmTimeout is how long a command waits for the peers that report.
	confirmTimeout  = 5 * time.Second
	confirmInterval = 20 * time.Millisecond
)

// delivery is the part of a report that carries the fleet's orders. It is repeated until a
// receipt comes back. Both hold for one pair of processes, so a new process is sent everything.
type delivery struct {
	orders.Batch
	questions
}

// questions are the keys of the orders whose effect a command waits to hear.
type questions struct {
	Edition uint64   `json:"edition,omitempty"`
	Keys    []string `json:"keys,omitempty"`
}

// receipt says that a delivery is in force, and answers its questions.
type receipt struct {
	Through int64                   `json:"through"`
	Edition uint64                  `json:"edition,omitempty"`
	Effects map[string]admin.Effect `json:"effects,omitempty"`
}

// peerOrders is the state of the exchange with one peer.
type peerOrders struct {
	delivered      chan struct{} // wakes obeyLoop
	receipt        receipt       // for its latest delivery
	ordersComplete bool          // this process has had all of its orders
}

// confirmed returns the peer's latest receipt.
func (p *peer) confirmed() receipt {
	if p.report.Run != p.Run {
		return receipt{}
	}
	return p.report.Receipt
}

func (n *Node) addOrdersLocked(r *report, p *peer) {
	if p.Orders {
		r.Delivery, r.Receipt = &delivery{n.Orders.BatchAfter(p.confirmed().Through, time.Now()), n.questions}, p.receipt
	}
}

// obeyLoop puts one peer's deliveries in force. That waits for the control loop, which
// memberlist's goroutines must not.
func (n *Node) obeyLoop(ctx context.Context, p *peer) {
	for concurrent.Sleep(ctx, reportInterval, p.delivered) {
		n.mu.Lock()
		r, arrivedAt, last, complete := p.report, p.reportedAt, p.receipt, p.ordersComplete
		n.mu.Unlock()
		d := r.Delivery
		if r.Run != p.Run || d == nil || complete && d.Through <= last.Through && d.Edition == last.Edition {
			continue
		}
		effects, err := n.Obey(d.Received(arrivedAt), d.Keys)
		if err != nil {
			return // the process is stopping, and a successor is sent everything
		}
		n.mu.Lock()
		p.receipt, p.ordersComplete = receipt{max(d.Through, last.Through), d.Edition, effects}, complete || !d.More
		n.mu.Unlock()
		concurrent.Notify(p.wake)
	}
}

// Confirm sends the orders so far to the peers at once, and says for each node what has become
// of the one with this key.
func (n *Node) Confirm(key string) (outcomes []admin.Outcome, err error) {
	position := n.Orders.Position()
	edition := n.editQuestions(func(keys []string) []string { return append(keys, key) })
	defer n.editQuestions(func(keys []string) []string {
		at := slices.Index(keys, key)
		return slices.Delete(keys, at, at+1)
	})
	for start, pending := time.Now(), true; pending; {
		time.Sleep(confirmInterval)
		outcomes, pending = n.outcomes(key, position, edition, time.Since(start))
	}
	own, err := n.Obey(nil, []string{key})
	outcomes[0].Result, outcomes[0].Effect = admin.OrderApplied, own[key]
	return outcomes, err
}

func (n *Node) editQuestions(edit func(keys []string) []string) (edition uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.questions = questions{n.questions.Edition + 1, edit(slices.Clone(n.questions.Keys))}
	n.wakePeersLocked()
	return n.questions.Edition
}

func (n *Node) wakePeersLocked() {
	for _, p := range n.peers {
		concurrent.Notify(p.wake)
	}
}

// outcomes are pending while a new process has yet to find its peers, and for a time while a peer
// that reports has yet to answer.
func (n *Node) outcomes(key string, position int64, edition uint64, waited time.Duration) (outcomes []admin.Outcome, pending bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	pending = !n.triedAllPeers
	for _, node := range n.nodesLocked(time.Now()) {
		o := admin.Outcome{Address: node.Address, Result: admin.OrderLater, Contact: node.Contact, Problem: node.Problem}
		switch p := n.peers[node.Address]; {
		case p == nil:
		case !p.Orders:
			o.Result = admin.OrderUnable
		case p.confirmed().Through >= position && p.confirmed().Edition >= edition:
			o.Result, o.Effect, o.Problem = admin.OrderApplied, p.confirmed().Effects[key], ""
		case node.Contact == admin.PeerAlive || p.isMember() && p.reportedAt.IsZero():
			o.Problem, pending = "it has not confirmed the order", pending || waited < confirmTimeout
		}
		outcomes = append(outcomes, o)
	}
	return outcomes, pending && n.ctx.Err() == nil
}
