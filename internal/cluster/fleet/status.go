package fleet

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/worker/flowrecord"
)

// convergenceTime is how long nodes may differ while a change reaches them all.
const convergenceTime = 3 * time.Second

// Status describes the fleet, except for the count of replicas. It returns nil for a nil
// Node.
func (n *Node) Status() *admin.Fleet {
	if n == nil {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s := &admin.Fleet{
		Address: n.name, CaughtUp: n.caughtUp, Peers: []admin.Peer{}, NoticesIn: n.received, Rejected: n.rejected,
		RefusedFlows: map[string]uint64{"unplaced": n.syncFailures.NoBackend, "no_room": n.syncFailures.TableFull, "clashed": n.syncFailures.Conflict},
	}
	if n.Feed != nil {
		s.NoticesOut, s.Overruns, s.Rejected = n.Feed.Sent.Load(), n.Feed.Overruns.Load(), s.Rejected+n.Feed.Rejected.Load()
	}
	if n.ownReport.Demand != nil {
		s.LimitShares = n.Policy().Shares()
	}
	now := time.Now()
	s.Nodes = n.nodesLocked(now)
	if now.Sub(n.tableFullAt) < flowrecord.RefreshInterval {
		s.Warnings = append(s.Warnings, "the table has no room for all the peers' flows; raise dataplane.max_flows")
	}
	for _, name := range slices.Sorted(maps.Keys(n.peers)) {
		p := n.peers[name]
		described := p.describe(now)
		s.Peers, s.Warnings = append(s.Peers, described), append(s.Warnings, n.peerWarningsLocked(p, described)...)
	}
	for _, name := range slices.Sorted(maps.Keys(n.joinErrors)) {
		if p := n.peers[name]; p == nil || !p.isMember() {
			s.Warnings = append(s.Warnings, fmt.Sprintf("cannot join %s: %s", name, n.joinErrors[name]))
		}
	}
	return s
}

func (p *peer) describe(now time.Time) admin.Peer {
	described := admin.Peer{Address: p.node.Name, State: admin.PeerSilent, Version: p.Version, Flows: p.flowState}
	if !p.isMember() {
		described.State, described.Flows = admin.PeerGone, admin.FlowSyncOff
	} else if p.isReporting(now) {
		described.State = admin.PeerAlive
		described.ConfigDiffers, described.TablesDiffer = now.Sub(p.agreedAt.config) > convergenceTime, now.Sub(p.agreedAt.tables) > convergenceTime
	}
	return described
}

func (n *Node) peerWarningsLocked(p *peer, described admin.Peer) (warnings []string) {
	warn := func(text string) { warnings = append(warnings, described.Address+" "+text) }
	if described.ConfigDiffers {
		warn("has another configuration; give every node the same pools and services, and the same `fwd pool` commands")
	}
	if described.TablesDiffer {
		warn("has other Maglev tables; compare the two nodes' backends, weights and drains")
	}
	if described.Flows == admin.FlowSyncBroken {
		warn("does not send its flows: " + p.flowError)
	}
	for _, addr := range p.report.SNAT {
		if described.State == admin.PeerAlive && slices.Contains(n.ownReport.SNAT, addr) {
			warn("also holds the SNAT address " + addr.String() + "; give each node its own, or let it float with manage_addresses: false")
		}
	}
	return warnings
}
