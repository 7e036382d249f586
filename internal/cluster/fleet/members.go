package fleet

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/json"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	joinInterval = time.Second
	// gonePeerRetention is how long a departed peer stays in the status, and is retried.
	gonePeerRetention = 10 * time.Minute
)

// nodeMeta is the metadata that memberlist gossips about a node. It is a wire format.
type nodeMeta struct {
	Run     uint64 `json:"run"` // a random ID of the process
	Started int64  `json:"started"`
	Flows   bool   `json:"flows"`
	Version string `json:"version"`
	Orders  bool   `json:"orders,omitempty"` // it takes the fleet's orders, and sends summaries
}

// peer is another node. The node's lock guards it.
type peer struct {
	nodeMeta
	node   memberlist.Node
	goneAt time.Time // zero while it is a member
	stop   context.CancelFunc
	wake   chan struct{} // triggers a report to it at once

	report      report // its latest report, with its latest ballot
	reportedAt  time.Time
	agreedAt    struct{ config, tables time.Time }
	flowState   string
	flowError   string
	needsResync bool // some of its flows named a backend that is unknown here
	resubscribe context.CancelFunc
	refusedAt   time.Time // when this subscription last brought a flow that could not be copied
	peerOrders
}

func (p *peer) isMember() bool { return p.goneAt.IsZero() }

func (n *Node) newMemberlist(t *transport) (*memberlist.Memberlist, error) {
	var keys [][]byte
	for _, key := range n.settings.Load().Keys {
		derived, err := hkdf.Key(sha256.New, key, nil, "fwd members", len(key))
		if err != nil {
			return nil, err
		}
		keys = append(keys, derived)
	}
	c := memberlist.DefaultLANConfig()
	var err error
	c.Keyring, err = memberlist.NewKeyring(keys, keys[0])
	if err != nil {
		return nil, err
	}
	// memberlist logs every stray packet, so its log is at debug level. What matters shows
	// in the status.
	c.Logger, err = zap.NewStdLogAt(n.Log, zap.DebugLevel)
	if err != nil {
		return nil, err
	}
	c.Name, c.Transport, c.TCPTimeout, c.EnableCompression = n.name, t, streamTimeout, false
	c.Delegate, c.Events = delegate{n}, delegate{n}
	return memberlist.Create(c)
}

// delegate implements memberlist's callbacks.
type delegate struct{ *Node }

func (d delegate) NodeMeta(int) []byte {
	meta, _ := json.Marshal(d.self) // plain data
	return meta
}

func (d delegate) NotifyMsg(data []byte)              { d.receiveReport(data, time.Now()) }
func (d delegate) GetBroadcasts(int, int) [][]byte    { return nil }
func (d delegate) LocalState(bool) []byte             { return nil }
func (d delegate) MergeRemoteState([]byte, bool)      {}
func (d delegate) NotifyUpdate(node *memberlist.Node) { d.NotifyJoin(node) }

// NotifyJoin also detects that a new process has replaced a peer. The old process's votes
// count until the new one reports.
func (d delegate) NotifyJoin(node *memberlist.Node) {
	var id nodeMeta
	err := json.Unmarshal(node.Meta, &id)
	d.mu.Lock()
	defer d.mu.Unlock()
	if node.Name == d.name || err != nil || d.ctx.Err() != nil {
		return
	}
	p := &peer{nodeMeta: id, node: memberlist.Node{Name: node.Name, Addr: node.Addr, Port: node.Port}, wake: make(chan struct{}, 1), flowState: admin.FlowSyncOff}
	p.agreedAt.config, p.agreedAt.tables = time.Now(), time.Now()
	old := d.peers[node.Name]
	if old != nil && old.isMember() && old.Run == id.Run {
		return
	} else if old != nil {
		old.stop()
		p.report, p.reportedAt, p.needsResync = old.report, old.reportedAt, old.needsResync
	}
	var ctx context.Context
	ctx, p.stop = context.WithCancel(d.ctx)
	d.peers[node.Name] = p
	d.running.Go(func() { d.reportLoop(ctx, p) })
	if id.Orders {
		p.delivered = make(chan struct{}, 1)
		d.running.Go(func() { d.obeyLoop(ctx, p) })
	}
	if d.Feed != nil && id.Flows {
		p.flowState = admin.FlowSyncCatchingUp
		d.running.Go(func() { d.followFlows(ctx, p) })
	}
	d.Log.Info("peer joined", zap.String("peer", node.Name), zap.String("version", id.Version))
}

func (d delegate) NotifyLeave(node *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.peers[node.Name]; p != nil && p.isMember() {
		p.stop()
		p.goneAt = time.Now()
		d.Log.Warn("peer gone", zap.String("peer", node.Name))
		if silentSince := p.reportedAt; d.Feed != nil && d.ctx.Err() == nil {
			var ctx context.Context
			ctx, p.stop = context.WithTimeout(d.ctx, gonePeerRetention)
			d.running.Go(func() { d.watchDeparted(ctx, p, silentSince) })
		}
	}
}

// joinLoop keeps trying to join the peers that are not members, which also heals a
// partition.
func (n *Node) joinLoop() {
	for again := true; again; again = concurrent.Sleep(n.ctx, joinInterval, nil) {
		wanted, unreached := slices.Clone(n.settings.Load().Peers), map[string]string{}
		configured := len(wanted)
		n.mu.Lock()
		maps.DeleteFunc(n.peers, func(_ string, p *peer) bool { return !p.isMember() && time.Since(p.goneAt) > gonePeerRetention })
		for name, p := range n.peers {
			if !p.isMember() && !slices.Contains(wanted, name) {
				wanted = append(wanted, name)
			}
		}
		n.mu.Unlock()
		problems := concurrent.Map(wanted, n.join)
		for i, problem := range problems[:configured] {
			if problem != "" {
				unreached[wanted[i]] = problem
			}
		}
		n.mu.Lock()
		n.triedAllPeers, n.joinErrors = true, unreached
		n.mu.Unlock()
	}
}

// join tries each address of a peer. It returns "" if one of them is a member afterwards,
// and otherwise the problem.
func (n *Node) join(name string) string {
	host, port, _ := net.SplitHostPort(name) // the configuration has checked it
	ctx, cancel := context.WithTimeout(n.ctx, dialTimeout)
	defer cancel()
	network := "ip6"
	if n.Port.address().Addr().Is4() {
		network = "ip4"
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
	if err != nil {
		return err.Error()
	}
	names := concurrent.Map(addrs, func(addr netip.Addr) string { return net.JoinHostPort(addr.Unmap().String(), port) })
	n.mu.Lock()
	n.resolved[name] = names
	n.mu.Unlock()
	return slices.Min(concurrent.Map(names, n.joinAt))
}

// isWantedLocked reports whether an address is that of a configured peer, or of one that is remembered.
func (n *Node) isWantedLocked(name string) bool {
	return n.peers[name] != nil || slices.ContainsFunc(n.settings.Load().Peers, func(entry string) bool { return slices.Contains(n.resolved[entry], name) })
}

func (n *Node) joinAt(name string) string {
	n.mu.Lock()
	// A member that has never reported may have joined with a key of ours, and lack the one that we use.
	p := n.peers[name]
	joined := name == n.name || p != nil && p.isMember() && p.report.Run == p.Run
	n.mu.Unlock()
	if joined {
		return ""
	}
	_, err := n.list.Join([]string{name})
	if err == nil {
		return ""
	}
	_, cause, _ := strings.Cut(strings.Join(strings.Fields(err.Error()), " "), name+": ")
	if strings.Contains(cause, "decrypt") {
		cause = "it has another fleet.key; give every node the same"
		n.noteRefusal(name, cause)
	} else if strings.Contains(cause, "version") {
		n.noteRefusal(name, cause+"; give every node the same version")
	} else if p != nil && strings.Contains(cause, syscall.ECONNREFUSED.Error()) {
		n.mu.Lock()
		if !p.isMember() {
			p.report.Ballot = nil // its process has ended, so it carries no flows and is no witness
		}
		n.mu.Unlock()
	}
	return cause
}
