package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

const viaUplinks = "nexthop via inet6 " + routerLinkLocal + " dev eth1 nexthop via inet6 " + routerLinkLocal + " dev eth2"

func (r *fleetRig) awaitBFD(m *site.Member) {
	r.t.Helper()
	r.awaitStatus(m, "BFD and two routes on every session", func(s admin.Status) bool {
		return !slices.ContainsFunc(s.BGP.Sessions, func(s admin.BGPSession) bool { return s.Routes != 2 || s.BFD != admin.BFDUp })
	})
}

// expectNoKernelDetour fails if the workers leave it to the kernel to reach the routers.
func (r *fleetRig) expectNoKernelDetour(m *site.Member) {
	r.t.Helper()
	r.expectRequestsServed()
	before := r.status(m).Events["sent_via_kernel"]
	r.expectRequestsServed()
	if sent := r.status(m).Events["sent_via_kernel"] - before; sent > 0 {
		r.t.Errorf("the kernel had to send %d packets", sent)
	}
}

// The router has the manual's configuration. Requests and replies both cross the uplinks.
func TestUnnumberedPeersWithFRR(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.NAT, Backends: 1}, 1, site.Families...)
	m := r.Members[0]
	r.addUplink(m, "eth1", "swp1")
	r.addUplink(m, "eth2", "swp2")
	r.ipOn(m.Host, "route replace 0.0.0.0/0 "+viaUplinks+"; route replace ::/0 "+viaUplinks)
	r.check(r.Router.Sysctl("net.ipv6.conf.swp1.accept_ra=2")) // it would take fwd for a default router
	r.runFRR(r.fleetManualSample("ip prefix-list"))
	r.vtysh("configure", "router bgp", "neighbor FWD password tiger", "neighbor FWD bfd")
	r.configs[m].Dataplane["interfaces"] = []string{site.FirstLink, "eth1", "eth2"}
	r.configs[m].Extra["bgp"] = site.Keys{"asn": site.FleetASN, "hold_time": "90s", "bfd": site.Keys{"multiplier": 10}, "peers": []site.Keys{
		{"interface": "eth1", "asn": site.RouterASN, "password": "tiger"},
		{"interface": "eth2", "asn": site.RouterASN, "password": "tiger"},
	}}
	r.start(m)
	r.awaitPorts("swp1", "swp2")
	r.awaitBFD(m)
	r.expectNoKernelDetour(m)
	expectText(t, r.command(m, "status"), "eth1 (fe80::1) AS65000 established", "eth2 (fe80::1) AS65000 established")
	expectText(t, r.metrics(m), `fwd_bgp_session_up{peer="eth1",asn="65000"} 1`, `fwd_bgp_session_up{peer="eth2",asn="65000"} 1`)
	if route := r.ipOn(r.Router.Host, "route show table all ::/0"); route != "" {
		t.Errorf("fwd has become a default router: %s", route)
	}

	r.expectRoutesStay(func() {
		_, err := m.Fwd.Upgrade(t.Context())
		r.check(err)
		r.awaitBFD(m)
		r.expectRequestsServed()
	})
	r.check(m.Fwd.Signal(syscall.SIGSTOP))
	defer func() { r.check(m.Fwd.Signal(syscall.SIGCONT)) }()
	r.awaitPorts() // long before the hold time
}

// No link of the node has an address that could be routed. Its tunnels start at its loopback.
func TestLinkLocalPeersWithBIRD(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.IPIP, Backends: 1}, 1, site.Families...)
	m := r.Members[0]
	r.addUplink(m, "eth1", "swp1")
	r.addUplink(m, "eth2", "swp2")
	r.ipOn(m.Host, "link delete "+site.FirstLink+"; route add 0.0.0.0/0 "+viaUplinks+"; route add ::/0 "+viaUplinks)
	for _, own := range m.Addrs.HostPrefixes() {
		r.check(m.AddAddress("lo", own))
		r.ipOn(r.Router.Host, fmt.Sprintf("route add %s via inet6 %s dev swp1", own, nodeLinkLocal))
	}
	r.ipOn(m.Host, "address add fe80::3/64 dev eth2")
	const session = `protocol bgp { local as 65000; neighbor %s as 65001; interface "%s"; passive; password "tiger"; bfd graceful;
		ipv4 { import all; export none; extended next hop; }; ipv6 { import all; export none; }; }`
	r.runBIRD(`protocol bfd {} protocol radv { interface "swp1"; }` + fmt.Sprintf(session, nodeLinkLocal, "swp1") + fmt.Sprintf(session, "fe80::3", "swp2"))
	r.configs[m].Dataplane["interfaces"] = []string{"eth1", "eth2"}
	r.configs[m].Extra["bgp"] = site.Keys{"asn": site.FleetASN, "bfd": site.Keys{"multiplier": 10}, "peers": []site.Keys{
		{"interface": "eth1", "asn": site.RouterASN, "password": "tiger"},
		{"address": routerLinkLocal + "%eth2", "source": "fe80::3", "asn": site.RouterASN, "password": "tiger"},
	}}
	r.start(m)
	r.awaitPorts("swp1", "swp2")
	r.awaitBFD(m)
	r.expectNoKernelDetour(m)
	expectText(t, r.command(m, "status"), "fe80::1%eth2 AS65000 established")

	r.expectRoutesStay(func() {
		_, err := m.Fwd.Upgrade(t.Context())
		r.check(err)
		r.awaitBFD(m)
		r.expectRequestsServed()
	})
}

func (r *fleetRig) awaitBGPProblem(m *site.Member, text string) {
	r.t.Helper()
	r.awaitStatus(m, text, func(s admin.Status) bool {
		return strings.Contains(s.BGP.Sessions[0].Problem, text) && s.Node.State == admin.Degraded
	})
}

// One node has a packet tier, and the other serves only HTTP, so that it can start without its link.
func TestAnUnnumberedPeerFollowsItsLink(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 2, site.Families...)
	m, other := r.Members[0], r.Members[1]
	for _, m := range r.Members {
		r.configs[m].Extra["bgp"] = site.Keys{"asn": site.FleetASN, "bfd": site.Keys{"multiplier": 10}, "peers": site.Keys{"interface": "eth1", "asn": site.RouterASN}}
	}
	r.configs[m].Dataplane["interfaces"] = []string{site.FirstLink, "eth1"}
	web := site.Keys{"listen": r.configs[other].Services["http"]["listen"], "mode": "http", "pool": site.Pool}
	r.configs[other] = site.Config{Pools: r.configs[other].Pools, Services: map[string]site.Keys{"web": web}, Extra: r.configs[other].Extra}
	r.check(other.AddLoopbackVIP(r.VIP))
	r.runFRR("route-map ALL permit 1\nset ipv6 next-hop peer-address\nrouter bgp 65000\nno bgp ebgp-requires-policy\n" +
		"neighbor FWD peer-group\nneighbor FWD remote-as external\nneighbor FWD bfd\nneighbor FWD route-map ALL in\n")
	r.addUplink(m, "eth1", "swp1")
	r.check(r.Router.SetDown("swp1"))
	r.start(m, other)
	r.awaitBGPProblem(m, "interface eth1 is down")
	r.awaitBGPProblem(other, "cannot find the interface eth1")
	r.bringUp(r.Router.Host, "swp1", routerLinkLocal)
	r.addUplink(other, "eth1", "swp2")
	r.awaitBGPProblem(m, "no router advertises itself on eth1")

	t.Log("FRR turns on only IPv4 by itself")
	r.vtysh("configure", "router bgp", "neighbor swp1 interface peer-group FWD", "neighbor swp2 interface peer-group FWD")
	r.awaitBGPProblem(m, "takes no ipv6-unicast routes")
	r.vtysh("configure", "router bgp", "address-family ipv6 unicast", "neighbor FWD route-map ALL in", "neighbor FWD activate")
	awaitBoth := func() {
		t.Helper()
		r.awaitPorts("swp1", "swp2")
		r.awaitBFD(m)
		r.awaitBFD(other)
		r.expectRequestsServed()
	}
	awaitBoth()
	routerID := func(port string) string {
		return fromJSON[map[string]struct{ RemoteRouterID string }](t, r.vtysh("show bgp neighbors "+port+" json"))[port].RemoteRouterID
	}
	if id := routerID("swp1"); id == routerID("swp2") {
		t.Errorf("both nodes have the router ID %q", id)
	}

	t.Log("both links flap, each from another end")
	r.check(errors.Join(r.Router.SetDown("swp1"), other.SetDown("eth1")))
	r.awaitBGPProblem(m, "interface eth1 is down")
	r.awaitPorts()
	r.bringUp(r.Router.Host, "swp1", routerLinkLocal)
	r.bringUp(other.Host, "eth1", nodeLinkLocal)
	awaitBoth()

	t.Log("one cable is moved to another router, and the other node's interface is made anew")
	r.check(r.Router.SetDown("swp1"))
	r.ipOn(other.Host, "link delete eth1")
	r.awaitBGPProblem(m, "interface eth1 is down")
	r.awaitPorts()
	r.bringUp(r.Router.Host, "swp1", "fe80::11")
	r.addUplink(other, "eth1", "swp2")
	awaitBoth()
	expectText(t, r.command(m, "status"), "eth1 (fe80::11) AS65000 established")

	t.Log("a second router takes no route away, but a new process could not choose")
	r.ipOn(r.Router.Host, "link add second link swp1 type macvlan; link set second up; address add fe80::12/64 dev second")
	r.expectRoutesStay(func() {
		r.vtysh("configure", "interface second", "no ipv6 nd suppress-ra")
		r.awaitBGPProblem(m, "several routers advertise themselves on eth1, [fe80::11 fe80::12]")
		_, err := m.Fwd.Command(t.Context(), "upgrade")
		expectFailure(t, err, "several routers", "fwd drain --node")
	})
}
