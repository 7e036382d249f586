package fleet

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
)

// pauseFactor keeps the measuring of a node with many backends to a small part of the control
// loop's time.
const pauseFactor = 50

const noSummary = "it is starting, or its control loop hangs"

// meter belongs to the control loop.
type meter struct {
	figures  admin.Figures
	totals   [4]uint64 // flows, packets, bits and requests
	at, next time.Time
}

// Summarize sets what the reports say of this node. The control loop calls it with each verdict,
// and about once a second it has fill describe the services, the pools and etcd.
func (n *Node) Summarize(node admin.Node, fill func(*admin.Status)) {
	if n == nil {
		return
	}
	now := time.Now()
	if !now.Before(n.meter.next) {
		var status admin.Status
		fill(&status)
		n.meter.measure(&status, now)
		n.meter.next = now.Add(max(reportInterval, pauseFactor*time.Since(now)))
	}
	summary := &admin.Summary{State: node.State, Ready: node.Ready, Figures: n.meter.figures}
	if len(node.Reasons) > 0 {
		summary.Reason = fmt.Sprintf("%.200s", node.Reasons[0].Text) // so that the report fits a datagram
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if last := n.ownReport.Summary; last == nil || last.State != summary.State {
		n.wakePeersLocked()
	}
	n.ownReport.Summary, n.summarizedAt = summary, now
}

func (m *meter) measure(status *admin.Status, now time.Time) {
	var totals, rates [4]uint64
	for _, s := range status.Services {
		totals[0] += s.FlowsTotal
		totals[1] += s.PacketsIn + s.PacketsOut
		totals[2] += 8 * (s.BytesIn + s.BytesOut)
		if s.HTTP != nil {
			totals[3] += s.HTTP.Requests
		}
	}
	for i, total := range totals {
		if total > m.totals[i] { // a total falls when a service is forgotten
			rates[i] = uint64(float64(total-m.totals[i])/now.Sub(m.at).Seconds() + 0.5)
		}
	}
	m.totals, m.at, m.figures = totals, now, admin.Figures{FlowRate: rates[0], PacketRate: rates[1], BitRate: rates[2], RequestRate: rates[3]}
	for _, pool := range status.Pools {
		for i := range pool.Backends {
			m.figures.OpenFlows += pool.Backends[i].OpenFlows
		}
	}
	if status.Etcd != nil {
		m.figures.EtcdVersion = status.Etcd.InForce
	}
}

// summaryLocked returns nil while the control loop hangs, since its last summary may be untrue by now.
func (n *Node) summaryLocked(now time.Time) *admin.Summary {
	if now.Sub(n.summarizedAt) >= reportTimeout {
		return nil
	}
	return n.ownReport.Summary
}

// nodesLocked lists this node, its peers, and the configured ones that it cannot join.
func (n *Node) nodesLocked(now time.Time) []admin.FleetNode {
	digest := func(config uint64) string { return fmt.Sprintf("%08x", config>>32) }
	others := map[string]admin.FleetNode{}
	for name, problem := range n.joinErrors {
		others[name] = admin.FleetNode{Address: name, Contact: admin.PeerUnreachable, Problem: problem}
	}
	for name, p := range n.peers {
		node := admin.FleetNode{Address: name, Contact: p.describe(now).State, Version: p.Version}
		if node.Contact == admin.PeerAlive {
			node.Config = digest(p.report.Config)
		}
		switch {
		case node.Contact == admin.PeerGone:
			node.Problem = cmp.Or(others[name].Problem, "it has left, or stopped answering")
		case node.Contact == admin.PeerSilent:
			node.Problem = cmp.Or(others[name].Problem, "its reports do not arrive")
		case !p.Orders:
			node.Problem = "its release tells no more, and takes no --fleet; upgrade it"
		case p.report.Summary == nil || p.report.Run != p.Run:
			node.Problem = noSummary
		default:
			node.Summary = p.report.Summary
		}
		others[name] = node
	}
	nodes := []admin.FleetNode{{Address: n.name, Contact: admin.PeerSelf, Version: n.Version, Config: digest(n.ownReport.Config), Summary: n.summaryLocked(now)}}
	for _, name := range slices.Sorted(maps.Keys(others)) {
		nodes = append(nodes, others[name])
	}
	if nodes[0].Summary == nil {
		nodes[0].Problem = noSummary
	}
	return nodes
}
