package e2e

import (
	"fmt"
	"slices"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func TestFleetRollingUpgradeSharesFlowsAndVotes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 3, site.Families...)
	r.startBIRD("")
	r.enableFlowSync()
	for _, m := range r.Members {
		m.Fwd.Binary = releasedBinary(t)
		r.bgp(m)["withdraw_wait"] = "200ms"
		r.configs[m].Pools[site.Pool]["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "500ms", "timeout": "1s", "rise": 1, "fall": 3}
	}
	a, b, c := r.Members[0], r.Members[1], r.Members[2]
	upgrade := func(m *site.Member) {
		_, err := m.Fwd.Upgrade(t.Context(), "--binary", binary)
		r.check(err)
		m.Fwd.Binary = binary
	}
	r.start(a, b, c)
	r.awaitRoutes(a, b, c)
	conns := r.openBusyConns(r.VIP)
	r.awaitReplicas(a, b, c)

	r.expectSurvival(conns, "the first node is upgraded", func() { upgrade(a) })
	r.expectSurvival(conns, "connections move to it and back", func() {
		r.leaveTrafficTo(b)
		r.expectFlowsToMove(b, a)
		r.expectFlowsToMove(a, b)
		r.leaveTrafficTo(a, b, c)
	})
	// Each needs the votes of both others, and so of the other version.
	unused := r.Backends[len(r.Backends)-1]
	r.expectOutvoted(unused, a)
	r.expectOutvoted(unused, b)

	r.expectSurvival(conns, "the second node restarts in the new version", func() {
		r.check(b.Fwd.Stop())
		r.awaitRoutes(a, c)
		b.Fwd.Binary = binary
		r.start(b)
		r.awaitRoutes(a, b, c)
	})
	r.awaitFleetInStep()
	r.expectSurvival(conns, "the last node is upgraded", func() { upgrade(c) })
	r.awaitFleetInStep()
	r.check(r.checkRoutes(a, b, c))
}

// leaveTrafficTo enables these members, and then drains the others.
func (r *fleetRig) leaveTrafficTo(members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.command(m, "enable", "--node")
		r.awaitStatus(m, "its routes sent", func(s admin.Status) bool {
			return !slices.ContainsFunc(s.BGP.Sessions, func(session admin.BGPSession) bool { return session.Routes == 0 })
		})
	}
	for _, m := range r.Members {
		if !slices.Contains(members, m) {
			r.command(m, "drain", "--node")
		}
	}
	r.awaitRoutes(members...)
}

// expectFlowsToMove opens connections on the only member that has traffic, and adds a backend. So
// Maglev alone would misdirect some of them on the member that takes over.
func (r *fleetRig) expectFlowsToMove(from, to *site.Member) {
	r.t.Helper()
	r.check(r.checkRoutes(from))
	var flows []*backend.Flow
	known := r.status(from).Flows.Tracked
	for i := range 60 {
		flow, err := r.client.Open(r.t.Context(), "tcp", r.VIP.Port(site.Families[i%2], backend.EchoPort))
		r.check(err)
		r.t.Cleanup(func() { flow.Close() })
		flows = append(flows, flow)
	}
	// It may hold the older flows as copies or as its own.
	r.awaitStatus(to, "copies of the new flows", func(s admin.Status) bool { return s.Flows.Tracked >= known+len(flows) })
	r.addBackend(r.Members...)
	r.awaitFleetInStep()
	r.leaveTrafficTo(to)
	for _, flow := range flows {
		r.check(flow.Echo())
	}
}

// awaitFleetInStep waits until every member finds all backends up, and has its peers' reports and flows.
func (r *fleetRig) awaitFleetInStep() {
	r.t.Helper()
	for _, m := range r.Members {
		r.awaitStatus(m, "all backends up, and peers that agree", func(s admin.Status) bool {
			return len(s.Fleet.Peers) == len(r.Members)-1 && len(s.Fleet.Warnings) == 0 &&
				!slices.ContainsFunc(s.Fleet.Peers, func(p admin.Peer) bool { return p.State != admin.PeerAlive || p.Flows != admin.FlowSyncCurrent }) &&
				!slices.ContainsFunc(s.Pools[0].Backends, func(b admin.Backend) bool { return b.State != "up" })
		})
	}
}

// expectOutvoted cuts a member off from a backend, until the votes of all the others overrule it.
func (r *fleetRig) expectOutvoted(disputed *site.Backend, m *site.Member) {
	r.t.Helper()
	await := func(overruled string) {
		r.t.Helper()
		for _, address := range disputed.Addrs {
			r.awaitStatus(m, fmt.Sprintf("%s up, with %q", address, overruled), func(s admin.Status) bool {
				found, _ := site.FindBackend(s, site.Pool, address.String())
				return found.State == "up" && found.Overruled == overruled
			})
		}
	}
	r.check(r.Partition(m, &site.Member{Node: disputed.Node}))
	await(fmt.Sprintf("%d of %d nodes find it up", len(r.Members)-1, len(r.Members)))
	r.check(r.Heal(m, &site.Member{Node: disputed.Node}))
	await("")
}
