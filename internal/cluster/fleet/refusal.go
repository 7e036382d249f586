package fleet

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/concurrent"
)

// A peer that refuses this node has flows that this node cannot get, and would reset if it drew
// their packets. So only one of the two may begin to attract traffic. They share no key, and
// settle it in the clear.

const (
	// bidRequest is a connection's first and only byte. It begins neither TLS nor memberlist's.
	bidRequest = 'S'
	// encryptedMessage begins memberlist's complaint about that byte, which is all that the first
	// release answers.
	encryptedMessage = 10
	maxBidSize       = 1024
	askInterval      = time.Second
	// A peer is gone after so many questions without an answer, which outlast a restart.
	maxUnanswered = 4
)

// Bid is a node's claim to the traffic, which it tells anyone who asks. It is a wire format.
type Bid struct {
	Attracts bool `json:"attracts"`
	// Able is also set while it only waits for others, unless it yields to one of them.
	Able    bool  `json:"able"`
	Started int64 `json:"started"`
}

// refusal is what is known of a peer that refuses this node. The node's lock guards it.
type refusal struct {
	problem string // in the form "cause; remedy"
	// theirs is zero until the peer has given its bid, and decides the rest.
	theirs Bid
	// yields is set once the peer attracts traffic, and lasts while it is able to, so that it keeps
	// its place over a restart.
	yields    bool
	goesFirst bool // this node must not begin to attract traffic
	displaces bool // nor go on with that
}

func (n *Node) tellBid(conn net.Conn) {
	if own, judged := n.Bid(); judged {
		own.Started = n.self.Started
		n.mu.Lock()
		for _, r := range n.refusals {
			own.Able = own.Able && !r.yields
		}
		n.mu.Unlock()
		_ = json.NewEncoder(conn).Encode(own) // it asks again
	}
}

// askBid returns the zero Bid for a peer of the first release.
func (n *Node) askBid(name string) (theirs Bid, err error) {
	conn, err := n.transport.DialTimeout(name, askInterval)
	if err != nil {
		return theirs, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(askInterval))
	_, _ = conn.Write([]byte{bidRequest}) // if that fails, no answer comes
	answer, _ := io.ReadAll(io.LimitReader(conn, maxBidSize))
	if len(answer) == 0 || answer[0] != encryptedMessage {
		err = json.Unmarshal(answer, &theirs)
	}
	return theirs, err
}

func (n *Node) noteRefusal(name, problem string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refusals[name] == nil && n.ctx.Err() == nil {
		r, hasOurFlows := &refusal{problem: problem}, !n.caughtUp && slices.Contains(n.FormerPeers, name)
		n.refusals[name] = r
		n.running.Go(func() { n.watchRefuser(name, r, hasOurFlows) })
	}
}

// watchRefuser keeps a refusal up to date, until the peer has gone, is no longer wanted, or has
// given its flows after all.
func (n *Node) watchRefuser(name string, r *refusal, hasOurFlows bool) {
	for unanswered, again := 0, true; again; {
		own, _ := n.Bid()
		theirs, err := n.askBid(name)
		unanswered++
		n.mu.Lock()
		if err == nil {
			// Both ends compare the same two numbers, so their clocks need not agree. An answer
			// that the older one is unable counts only if this node was waiting by then, or
			// else the two would race when their backends come back.
			older := theirs.Started < n.self.Started || theirs.Started == n.self.Started && name < n.name
			r.yields = theirs.Attracts || r.yields && theirs.Able
			r.goesFirst = r.yields || older && (theirs.Able || !own.Able || own.Attracts)
			r.theirs, r.displaces, unanswered = theirs, theirs.Attracts && older && hasOurFlows, 0
		}
		stands := !n.peers[name].accepts() && n.isWantedLocked(name)
		n.mu.Unlock()
		again = stands && unanswered < maxUnanswered && concurrent.Sleep(n.ctx, askInterval, nil)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.refusals, name)
}

// accepts may be called on a nil peer.
func (p *peer) accepts() bool {
	return p != nil && p.isReporting(time.Now()) && (p.flowState == admin.FlowSyncCurrent || p.flowState == admin.FlowSyncOff)
}

// serves reports whether a peer that accepts this node is ready, and with bgp has a session. The
// first release does not say.
func (p *peer) serves() bool {
	r := &p.report
	unrouted := r.Ballot != nil && r.Ballot.Standing != nil && !r.Ballot.Standing.Ready
	return p.accepts() && r.Run == p.Run && r.Summary != nil && r.Summary.Ready && !unrouted
}

// refusalReason says why this node must leave the traffic to a peer, or is empty. A peer that
// makes no bid is taken to serve, but only by a node that is starting. Nobody has the first turn
// once a peer that accepts this node serves.
func (n *Node) refusalReason() string {
	own, _ := n.Bid()
	n.mu.Lock()
	defer n.mu.Unlock()
	settled := slices.ContainsFunc(slices.Collect(maps.Values(n.peers)), (*peer).serves)
	for _, name := range slices.Sorted(maps.Keys(n.refusals)) {
		r := n.refusals[name]
		waits := r.theirs.Attracts || r.goesFirst && !settled
		if r.theirs == (Bid{}) {
			waits = !n.caughtUp
		}
		if r.displaces || waits && !own.Attracts {
			return fmt.Sprintf("%s refuses this node, which lacks its flows: %s and run `fwd upgrade`, or stop fwd there", name, r.problem)
		}
	}
	return ""
}
