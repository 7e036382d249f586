package e2e

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// checkHealth gives every member quick checks, and a drain_timeout that passes at once.
func (r *fleetRig) checkHealth() {
	for _, config := range r.configs {
		config.Pools[site.Pool]["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "500ms", "timeout": "500ms", "rise": 1, "fall": 3}
		config.Pools[site.Pool]["drain_timeout"] = "1ms"
	}
}

// silence makes what these backends send to a member vanish, while its own routes stay.
func (r *fleetRig) silence(m *site.Member, backends ...*site.Backend) {
	r.t.Helper()
	for _, b := range backends {
		r.check(changeLoopbackRoute(&site.Member{Node: b.Node}, m, netlink.RouteReplace))
	}
}

// awaitBackends waits until a member has that many backends in a state, and overruled or not.
func (r *fleetRig) awaitBackends(m *site.Member, n int, state string, overruled bool) {
	r.t.Helper()
	r.awaitStatus(m, "backends that are "+state, func(s admin.Status) bool {
		return n == len(slices.DeleteFunc(s.Pools[0].Backends, func(b admin.Backend) bool {
			return b.State != state || (b.Overruled != "") != overruled
		}))
	})
}

func (r *fleetRig) awaitReason(m *site.Member, code string) {
	r.t.Helper()
	r.awaitStatus(m, "the reason "+code, func(s admin.Status) bool {
		return slices.ContainsFunc(s.Node.Reasons, func(reason admin.Reason) bool { return reason.Code == code })
	})
}

func TestFleetNodeThatLosesItsBackendsResetsNothing(t *testing.T) {
	t.Parallel()
	for name, losesPeer := range map[string]bool{"alone": false, "and its peer": true} {
		t.Run(name, func(t *testing.T) {
			r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 3}, 2, site.Families...)
			r.startBIRD("")
			r.enableFlowSync()
			r.checkHealth()
			a, b := r.Members[0], r.Members[1]
			r.start(a, b)
			r.awaitRoutes(a, b)
			conns := r.openBusyConns(r.VIP)
			r.awaitReplicas(a, b)
			if losesPeer {
				r.check(r.Partition(a, b))
				r.awaitAlone(a)
			}
			r.expectSurvival(conns, "a node loses its backends", func() {
				r.silence(a, r.Backends...)
				r.awaitRoutes(b)
			})
			r.expectNotReady(a, "no service has a healthy backend")
		})
	}
}

func TestFleetKeepsAPoolInPanicUnlessAPeerDoesBetter(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 2, site.Families...)
	r.startBIRD("")
	r.enableFlowSync()
	r.checkHealth()
	a, b := r.Members[0], r.Members[1]
	checkPort := func(port int, members ...*site.Member) {
		for _, m := range members {
			r.configs[m].Pools[site.Pool]["health"].(site.Keys)["port"] = port
		}
		r.reload(members...)
	}
	for _, config := range r.configs {
		config.Pools[site.Pool]["panic_threshold"], config.Pools[site.Pool]["drain_timeout"] = 50, "1m"
	}
	r.start(a, b)
	r.awaitRoutes(a, b)
	conns := r.openBusyConns(r.VIP)
	r.awaitReplicas(a, b)

	r.expectSurvival(conns, "every node checks a wrong port", func() {
		checkPort(1, a, b)
		r.awaitBackends(a, 4, "down", false)
		r.awaitBackends(b, 4, "down", false)
		r.awaitRoutes(a, b)
	})
	r.expectSurvival(conns, "one checks the right port", func() {
		checkPort(backend.HTTPPort, b)
		r.awaitRoutes(b)
	})
	r.expectNotReady(a, "steps back")
	r.command(b, "drain", "--node")
	r.awaitRoutes(a)
}

func TestFleetIgnoresADrainedNodeAndStepsBackForSomeBackends(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 3}, 2, site.Families...)
	r.enableFlowSync()
	r.checkHealth()
	working, drained := r.Members[0], r.Members[1]
	r.start(working, drained)
	r.command(drained, "drain", "--node")
	conns := r.openBusyConns(r.VIP)

	r.expectSurvival(conns, "the drained node loses two backends", func() {
		r.silence(drained, r.Backends[:2]...)
		r.awaitBackends(drained, 4, "up", true)
	})
	r.awaitBackends(working, 6, "up", false)
	r.expectSurvival(conns, "it is enabled, and leaves them to its peer", func() {
		r.command(drained, "enable", "--node")
		r.awaitReason(drained, "peer_better")
	})
	r.awaitBackends(working, 6, "up", false)

	t.Log("each lacks another backend, so both stay")
	r.silence(working, r.Backends[2])
	r.awaitReason(working, "backends_lost")
	r.awaitReason(drained, "backends_lost")
	if strings.Contains(working.Fwd.Output(), "resetting a backend's flows") {
		t.Error("it resets flows that its peer could carry")
	}

	t.Log("when both agree, the flows are reset")
	r.silence(working, r.Backends[0])
	awaitOutput(t, working.Fwd.Process, "resetting a backend's flows")
}

func TestKeepalivedStandbyHasNoVoteAndTakesOverLostBackends(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.NAT, Backends: 2, TwoArmed: true}, 2, site.Families...)
	r.enableFlowSync()
	r.checkHealth()
	r.floatVIPs()
	active, standby := r.Members[0], r.Members[1]
	r.start(active, standby)
	r.startKeepalived(active)
	r.awaitActive(active, standby)
	r.startKeepalived(standby)
	conns := r.openBusyConns(r.OnLinkVIP)
	r.awaitReplicas(active, standby)
	active, standby = r.awaitRoles()
	lost := &site.Member{Node: r.Backends[0].Node}

	r.expectSurvival(conns, "the standby loses a backend", func() {
		r.check(r.Partition(standby, lost))
		r.awaitBackends(standby, 2, "up", true)
	})
	r.awaitBackends(active, 4, "up", false)
	r.check(r.Heal(standby, lost))
	r.expectSurvival(conns, "the active node loses a backend", func() {
		r.awaitBackends(standby, 4, "up", false)
		r.check(r.Partition(active, lost))
		r.awaitActive(standby, active)
	})
	r.expectNotReady(active, "steps back")
	r.check(r.Heal(active, lost))
	r.awaitBackends(active, 4, "up", false)
	active, standby = r.awaitRoles()
	r.expectSurvival(conns, "the active node loses the IPv6 backends", func() {
		for _, b := range r.Backends {
			_, err := active.Run(exec.Command("ip", "route", "add", "unreachable", b.Addrs[site.IPv6].String()))
			r.check(err)
		}
		r.awaitActive(standby, active)
	})
	r.expectNotReady(active, "steps back")
}
