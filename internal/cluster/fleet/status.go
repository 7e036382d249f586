package fleet

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/worker/flowrecord"
)

// settling is how long nodes may differ while a change reaches them all.
const settling = 3 * time.Second

// Status describes the fleet, but for Copies. It is nil for a node that is alone.
func (n *Node) Status() *admin.Fleet {
	if n == nil {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s := &admin.Fleet{
		Address: n.name, CaughtUp: n.caughtUp, Peers: []admin.Peer{}, NoticesIn: n.received, Rejected: n.rejected,
		RefusedFlows: map[string]uint64{"unplaced": n.refused.NoBackend, "no_room": n.refused.TableFull, "clashed": n.refused.Conflict},
	}
	if n.Feed != nil {
		s.NoticesOut, s.Overruns, s.Rejected = n.Feed.Sent.Load(), n.Feed.Overruns.Load(), s.Rejected+n.Feed.Rejected.Load()
	}
	if n.own.Demand != nil {
		s.LimitShares = n.Limits().Shares()
	}
	now := time.Now()
	if now.Sub(n.crampedAt) < flowrecord.RefreshInterval {
		s.Warnings = append(s.Warnings, "the table has no room for all the peers' flows; raise dataplane.max_flows")
	}
	for _, name := range slices.Sorted(maps.Keys(n.peers)) {
		p := n.peers[name]
		described := p.describe(now)
		s.Peers, s.Warnings = append(s.Peers, described), append(s.Warnings, n.warningsOf(p, described)...)
	}
	for _, name := range slices.Sorted(maps.Keys(n.unreached)) {
		if p := n.peers[name]; p == nil || !p.member() {
			s.Warnings = append(s.Warnings, fmt.Sprintf("cannot join %s: %s", name, n.unreached[name]))
		}
	}
	return s
}

func (p *peer) describe(now time.Time) admin.Peer {
	described := admin.Peer{Address: p.node.Name, State: admin.PeerSilent, Version: p.Version, Flows: p.flows}
	if !p.member() {
		described.State, described.Flows = admin.PeerGone, admin.FlowsOff
	} else if p.speaks(now) {
		described.State = admin.PeerAlive
		described.ConfigDiffers, described.TablesDiffer = now.Sub(p.agreedAt.config) > settling, now.Sub(p.agreedAt.tables) > settling
	}
	return described
}

func (n *Node) warningsOf(p *peer, described admin.Peer) (warnings []string) {
	warn := func(text string) { warnings = append(warnings, described.Address+" "+text) }
	if described.ConfigDiffers {
		warn("has another configuration; give every node the same pools and services")
	}
	if described.TablesDiffer {
		warn("has other Maglev tables; compare the two nodes' backends, weights and drains")
	}
	if described.Flows == admin.FlowsBroken {
		warn("does not send its flows: " + p.flowsFault)
	}
	for _, addr := range p.report.SNAT {
		if described.State == admin.PeerAlive && slices.Contains(n.own.SNAT, addr) {
			warn("also holds the SNAT address " + addr.String() + "; give each node its own, or let it float with manage_addresses: false")
		}
	}
	return warnings
}
