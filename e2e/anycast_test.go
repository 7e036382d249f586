package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestAnycastAnnouncesOnlyFromReadyNodes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 3, site.Families...)
	r.startBIRD("")
	a, b, c := r.Members[0], r.Members[1], r.Members[2]
	for _, m := range r.Members {
		r.configs[m].Pools[site.Pool]["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "200ms", "timeout": "5s", "rise": 1, "fall": 1}
	}
	r.bgp(c)["withdraw_wait"] = "1m"
	r.start(r.Members...)
	r.awaitRoutes(a, b, c)
	for _, family := range site.Families {
		_, err := r.client.CountByBackend(t.Context(), r.VIP.Port(family, backend.HTTPPort), 45)
		r.check(err)
	}
	for _, m := range r.Members {
		r.awaitStatus(m, "a share of the requests", func(s admin.Status) bool { return s.Services[0].FlowsTotal > 0 })
	}
	expectText(t, r.command(a, "status"), "2 announced", "10.0.0.1 AS65000 established", "2001:db8::1 AS65000 established")
	expectText(t, r.metrics(a), `fwd_bgp_addresses{state="announced"} 2`, `fwd_bgp_session_up{peer="10.0.0.1",asn="65000"} 1`)

	t.Log("a family without a backend goes alone")
	r.command(a, "drain", site.Pool, r.Backends[0].Addrs[site.IPv6].String())
	labtest.Eventually(t, func() error { return r.CheckRoute(site.IPv6, b, c) })
	r.check(r.CheckRoute(site.IPv4, a, b, c))
	r.command(a, "enable", site.Pool, r.Backends[0].Addrs[site.IPv6].String())

	t.Log("health")
	r.Backends[0].Server.Kill()
	r.awaitRoutes()
	r.expectNotReady(a, "no service has a healthy backend")
	r.check(r.Backends[0].Server.Start())
	r.awaitRoutes(a, b, c)

	t.Log("a drain outlives an upgrade and a restart")
	expectText(t, r.command(b, "drain", "--node"), "drained")
	r.awaitRoutes(a, c)
	_, err := b.Fwd.Upgrade(t.Context())
	r.check(err)
	r.expectNotReady(b, "drained")
	r.check(b.Fwd.Stop())
	r.start(b)
	r.awaitStatus(b, "sessions", func(s admin.Status) bool { return s.BGP.Sessions[0].Established() && s.BGP.Sessions[1].Established() })
	if s := r.status(b); len(s.BGP.Announced) > 0 || len(s.BGP.Withheld) != 2 || !strings.Contains(s.NotReady, "drained") {
		t.Fatalf("the drain was forgotten: %+v, %q", s.BGP, s.NotReady)
	}
	r.check(r.checkRoutes(a, c))
	r.command(b, "enable", "--node")
	r.awaitRoutes(a, b, c)
	r.command(b, "ready")

	t.Log("a stop withdraws first, and forwards while it waits")
	r.check(c.Fwd.Signal(syscall.SIGTERM))
	r.awaitRoutes(a, b)
	r.expectNotReady(c, "stopping")
	r.check(r.Router.SetRoute(r.VIP.HostPrefixes()[site.IPv4], c.Addrs[site.IPv4])) // as a slow router would
	before := r.status(c).Services[0].FlowsTotal
	_, err = r.client.Identify(t.Context(), r.VIP.Port(site.IPv4, backend.HTTPPort))
	r.check(err)
	r.awaitStatus(c, "the late request", func(s admin.Status) bool { return s.Services[0].FlowsTotal > before })
	if _, err := c.Fwd.Command(t.Context(), "upgrade"); err == nil || !strings.Contains(err.Error(), "stopping") {
		t.Errorf("an upgrade during a stop: %v", err)
	}
}

func (r *fleetRig) expectNotReady(m *site.Member, reason string) {
	r.t.Helper()
	_, err := m.Fwd.Command(r.t.Context(), "ready")
	expectFailure(r.t, err, reason)
}

func (r *fleetRig) metrics(m *site.Member) string {
	r.t.Helper()
	text, err := fetch(r.t.Context(), adminTransport(m.Fwd), "http://localhost/metrics")
	r.check(err)
	return text
}

func TestAnycastUpgradeKeepsRoutes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	r.startBIRD(`password "tiger lily";`)
	m := r.Members[0]
	for _, peer := range r.bgp(m)["peers"].([]site.Keys) {
		peer["password"] = "tiger lily"
	}
	r.bgp(m)["withdraw_wait"] = "0s"
	r.configs[m].Pools[site.Pool]["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "1m", "timeout": "10s"}
	r.start(m)
	r.awaitRoutes(m)

	changes, done := make(chan netlink.RouteUpdate, 64), make(chan struct{})
	defer close(done)
	r.check(r.Router.Do(func() error { return netlink.RouteSubscribe(changes, done) }))
	sent := func(s admin.Status) bool { return s.BGP.Sessions[0].Routes == 1 && s.BGP.Sessions[1].Routes == 1 }
	for range 2 { // the second comes before the sessions are back
		_, err := m.Fwd.Upgrade(t.Context())
		r.check(err)
	}
	r.awaitStatus(m, "the routes sent", sent)
	if _, err := m.Fwd.Command(t.Context(), "upgrade", "--binary", "/bin/false"); err == nil {
		t.Fatal("/bin/false took over")
	}
	r.bgp(m)["hold_time"] = "12s" // reopens the sessions
	r.reload(m)
	r.awaitStatus(m, "the routes sent", sent)
	labtest.Eventually(t, func() error {
		if output := r.birdc("show protocols all"); strings.Contains(output, "graceful restart active") || strings.Count(output, "/12\n") != 2 {
			return fmt.Errorf("BIRD has not finished:\n%s", output)
		}
		return nil
	})
	r.check(r.checkRoutes(m))
	for len(changes) > 0 {
		if change := <-changes; change.Protocol == unix.RTPROT_BIRD {
			t.Errorf("the router's route changed: %v", change)
		}
	}

	t.Log("a stop does not leave them")
	r.check(m.Fwd.Stop())
	r.awaitRoutes()
	if output := r.birdc("show protocols all"); strings.Contains(output, "graceful restart active") {
		t.Errorf("BIRD awaits a restart:\n%s", output)
	}
}

// One IPv4 session carries both families, to a router without graceful restart.
func TestAnycastAttributes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	m := r.Members[0]
	r.runBIRD(fmt.Sprintf(`protocol bgp { local as %d; neighbor %s as 4200000001; passive; graceful restart off; error wait time 1, 1; password "right";
		ipv4 { import all; export none; }; ipv6 { import all; export none; }; }`, site.RouterASN, m.Addrs[site.IPv4]))
	peer := site.Keys{"address": "10.0.0.1", "asn": site.RouterASN, "next_hop": m.Addrs[site.IPv6].String(), "password": "wrong"}
	r.configs[m].Extra["bgp"] = site.Keys{
		"asn": 4200000001, "peers": []site.Keys{peer, {"address": "10.0.0.99", "asn": site.RouterASN}}, // that one is down
		"communities": []string{"65000:100", "no-export", "4200000001:1:2"}, "med": 50, "prepend": 2, "withdraw_wait": "0s",
	}
	r.start(m)
	labtest.Eventually(t, func() error {
		if counters := r.routerCounters(); counters["TCPMD5Failure"] == "0" {
			return errors.New("the router has refused no signature")
		}
		return nil
	})
	r.check(r.checkRoutes())
	expectText(t, r.command(m, "status"), "same password")

	peer["password"], peer["asn"] = "right", site.RouterASN+1
	r.reload(m)
	r.awaitStatus(m, "a hint at the AS number", func(s admin.Status) bool { return strings.Contains(s.BGP.Sessions[0].Problem, "AS numbers") })

	peer["asn"] = site.RouterASN
	r.reload(m)
	r.awaitRoutes(m)
	routes := r.birdc("show route all")
	for _, attribute := range []string{"as_path: 4200000001 4200000001 4200000001\n", "med: 50\n", "(65000,100) (65535,65281)", "(4200000001, 1, 2)"} {
		if strings.Count(routes, attribute) != 2 {
			t.Errorf("both routes should have %q:\n%s", attribute, routes)
		}
	}

	r.bgp(m)["med"] = 0
	r.reload(m)
	labtest.Eventually(t, func() error {
		if routes := r.birdc("show route all"); strings.Count(routes, "med: 0\n") != 2 {
			return fmt.Errorf("the MED has not changed:\n%s", routes)
		}
		return nil
	})
	if established := strings.Count(m.Fwd.Output(), "BGP session established"); established != 1 {
		t.Errorf("the session came up %d times", established)
	}

	_, err := m.Fwd.Command(t.Context(), "upgrade")
	if err == nil || !strings.Contains(err.Error(), "fwd drain --node") {
		t.Fatalf("an upgrade that would drop the routes: %v", err)
	}
	r.check(r.checkRoutes(m))
	delete(r.configs[m].Extra, "bgp")
	r.reload(m)
	r.awaitRoutes()
}

// routerCounters returns the TcpExt counters of the router's kernel.
func (r *fleetRig) routerCounters() map[string]string {
	r.t.Helper()
	var text []byte
	r.check(r.Router.Do(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/netstat")
		return err
	}))
	lines, counters := slices.Collect(strings.Lines(string(text))), map[string]string{}
	values := strings.Fields(lines[1])
	for i, name := range strings.Fields(lines[0]) {
		counters[name] = values[i]
	}
	return counters
}

// An internal router sends back a route to the VIP that BGP would prefer to ours.
func TestAnycastIgnoresLearntRoutes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.IPv4)
	m := r.Members[0]
	r.runBIRD(fmt.Sprintf(`protocol static { ipv4 { preference 1; }; route %s/32 blackhole; }
		protocol bgp { local as %d; neighbor %s as %[2]d; passive; direct;
		ipv4 { import all; export filter { bgp_local_pref = 500; accept; }; }; }`, r.VIP[site.IPv4], site.RouterASN, m.Addrs[site.IPv4]))
	r.configs[m].Extra["bgp"] = r.BGPSection(site.IPv4)
	r.bgp(m)["asn"], r.bgp(m)["graceful_restart"] = site.RouterASN, "5s"
	r.start(m)
	r.awaitRoutes(m)

	t.Log("a killed process's routes go when its restart time is up")
	r.check(m.Fwd.Kill())
	r.awaitRoutes()
}

func TestAnycastWithoutADataplane(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, 1, site.IPv4)
	r.startBIRD("")
	m, web := r.Members[0], r.VIP.Port(site.IPv4, backend.HTTPPort)
	config := r.configs[m]
	config.Dataplane, config.Services = nil, map[string]site.Keys{"web": {"listen": web.String(), "mode": "http", "pool": site.Pool}}
	r.configs[m] = config
	r.check(m.AddLoopbackVIP(r.VIP))
	r.start(m)
	r.awaitRoutes(m)
	_, err := r.client.Identify(t.Context(), web)
	r.check(err)
	r.command(m, "drain", site.Pool, r.Backends[0].Addrs[site.IPv4].String())
	r.awaitRoutes()
}

func TestAnycastWaitsForFlowSync(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 2, site.IPv4)
	r.startBIRD("")
	r.enableFlowSync()
	peer, joiner := r.Members[0], r.Members[1]
	delete(r.configs[peer].Extra, "bgp")
	r.start(peer)
	r.check(peer.Fwd.Signal(syscall.SIGSTOP)) // it can be dialled, and is slow to answer
	r.start(joiner)
	if s := r.status(joiner); len(s.BGP.Announced) > 0 || s.Node.Ready || !strings.Contains(s.NotReady, "catching up") {
		t.Fatalf("it draws traffic already: %+v, %+v", s.BGP, s.Node)
	}
	r.check(peer.Fwd.Signal(syscall.SIGCONT))
	r.awaitRoutes(joiner)
}
