package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

var failoverTimes = flag.Bool("failover", false, "measure failovers with the default timers, which is slow and needs an idle machine")

// bfdRouters start a router that runs BFD as docs/fleet.md says.
var bfdRouters = map[string]func(*fleetRig){
	"FRR": func(r *fleetRig) {
		r.startFRR("bfd profile fwd")
		r.vtysh("configure", "bfd", "profile fwd", "detect-multiplier 10")
	},
	"BIRD": func(r *fleetRig) { r.runBIRD(birdBFD + r.birdSessions("bfd on;")) },
}

const birdBFD = `protocol bfd { interface "*" { multiplier 10; }; }`

// patientBFD raises no alarm on a loaded machine. The router needs a high multiplier too.
var patientBFD = site.Keys{"multiplier": 15}

// awaitBFDStates waits until the first sessions have sent their route, and have BFD in these states.
func (r *fleetRig) awaitBFDStates(m *site.Member, states ...string) {
	r.t.Helper()
	r.awaitStatus(m, fmt.Sprintf("BFD %q", states), func(s admin.Status) bool {
		for i, state := range states {
			if session := s.BGP.Sessions[i]; session.BFD != state || session.Routes == 0 {
				return false
			}
		}
		return true
	})
}

// stopThread stops one thread of fwd, as if another task had its CPU. The test's own goroutine
// must call it and resume, since a tracer is a thread.
func stopThread(t *testing.T, thread int) (resume func()) {
	t.Helper()
	runtime.LockOSThread()
	labtest.Check(t, unix.PtraceSeize(thread))
	resume = sync.OnceFunc(func() {
		defer runtime.UnlockOSThread()
		labtest.Check(t, unix.PtraceDetach(thread))
	})
	t.Cleanup(resume)
	labtest.Check(t, unix.PtraceInterrupt(thread))
	_, err := unix.Wait4(thread, nil, unix.WALL, nil)
	labtest.Check(t, err)
	return resume
}

// failNodes takes three of four nodes out, each in another way. docs/fleet.md quotes the times.
func failNodes(t *testing.T, startRouter func(*fleetRig), bfd bool, holdTime string) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 4, site.Families...)
	startRouter(r)
	for _, m := range r.Members {
		r.bgp(m)["bfd"], r.bgp(m)["hold_time"], r.bgp(m)["withdraw_wait"] = bfd, holdTime, "0s"
	}
	r.start(r.Members...)
	a, b, c, d := r.Members[0], r.Members[1], r.Members[2], r.Members[3]
	r.awaitRoutes(a, b, c, d)
	conns := r.openBusyConns(r.VIP)
	fail := func(m *site.Member, name string, event func()) {
		if bfd {
			r.awaitBFDStates(m, admin.BFDUp, admin.BFDUp)
			time.Sleep(time.Second) // for the two ends to agree on their intervals; only the times depend on it
		}
		r.expectSurvival(conns, name, event)
	}
	fail(a, "a node loses power", func() {
		r.check(a.Crash())
		r.awaitRoutes(b, c, d)
	})
	defer b.Fwd.Signal(syscall.SIGCONT) //nolint:errcheck // its stop would tell
	fail(b, "a node freezes", func() {
		r.check(b.Fwd.Signal(syscall.SIGSTOP))
		r.awaitRoutes(c, d)
	})
	var resume func()
	worker := r.status(c).Workers[0].ThreadID
	fail(c, "a worker hangs", func() {
		resume = stopThread(t, worker)
		r.awaitRoutes(d)
	})
	resume()
	r.check(b.Fwd.Signal(syscall.SIGCONT))
	r.expectSurvival(conns, "both come back", func() { r.awaitRoutes(b, c, d) })
}

// The hold time is far longer than the test waits.
func TestBFDDropsAFailedNode(t *testing.T) {
	t.Parallel()
	for name, start := range bfdRouters {
		t.Run(name, func(t *testing.T) { failNodes(t, start, true, "1h") })
	}
}

func TestFailoverTimesWithoutBFD(t *testing.T) {
	if !*failoverTimes {
		t.Skip("needs -failover")
	}
	t.Parallel()
	for name, start := range bfdRouters {
		t.Run(name, func(t *testing.T) { failNodes(t, start, false, "9s") })
	}
}

// watchRoutes returns a function that tells whether the router has lost a route since its last call.
func (r *fleetRig) watchRoutes() (lost func() bool) {
	changes := make(chan netlink.RouteUpdate, 1024)
	r.check(r.Router.Do(func() error { return netlink.RouteSubscribe(changes, r.t.Context().Done()) }))
	return func() (lost bool) {
		for len(changes) > 0 {
			change := <-changes
			lost = lost || change.Type == unix.RTM_DELROUTE && (change.Protocol == unix.RTPROT_BGP || change.Protocol == unix.RTPROT_BIRD)
		}
		return lost
	}
}

func TestBFDMovesNoRoute(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	r.startFRR("bfd 200 300 300")
	m := r.Members[0]
	bgp := r.bgp(m)
	peers := append(bgp["peers"].([]site.Keys), site.Keys{"address": "10.0.0.99", "asn": site.RouterASN}) // that one is down
	bgp["withdraw_wait"], bgp["graceful_restart"] = "0s", "10m"
	m.Fwd.Binary = releasedBinary(t)
	r.start(m)
	r.awaitRoutes(m)
	lost := r.watchRoutes()
	step := func(name string, change func(), states ...string) {
		t.Helper()
		change()
		r.awaitBFDStates(m, states...)
		if lost() {
			t.Fatalf("the router lost a route in %s", name)
		}
	}
	upgrade := func() {
		r.check(m.Fwd.WriteConfig(r.configs[m]))
		_, err := m.Fwd.Upgrade(t.Context(), "--binary", binary)
		r.check(err)
		m.Fwd.Binary = binary
	}
	reload := func() { r.reload(m) }
	const up, off = admin.BFDUp, ""

	bgp["bfd"] = patientBFD
	step("an upgrade from the release", upgrade, up, up)
	bgp["peers"] = peers
	step("an upgrade", upgrade, up, up)
	expectText(t, r.command(m, "status"), "1 route, BFD up")
	expectText(t, r.metrics(m), `fwd_bgp_bfd_up{peer="2001:db8::1",asn="65000"} 1`, `fwd_bgp_bfd_up{peer="10.0.0.99",asn="65000"} 0`)
	since := r.status(m).BGP.Sessions[0].EstablishedAt

	bgp["bfd"], peers[1]["bfd"] = site.Keys{"interval": "400ms", "multiplier": 12}, false
	step("new timers, and the end of one peer's BFD", reload, up, off)
	labtest.Eventually(t, func() error {
		if output := r.vtysh("show bfd peers"); !strings.Contains(output, "Transmission interval: 400ms") {
			return fmt.Errorf("FRR has not heard of the new interval:\n%s", output)
		}
		return nil
	})
	peers[1]["bfd"] = patientBFD
	step("the return of one peer's BFD", reload, up, up)
	if now := r.status(m).BGP.Sessions[0].EstablishedAt; !now.Equal(since) {
		t.Errorf("the session of %s was opened again at %s", since, now)
	}

	// The router's BFD is still up when the new process starts.
	step("a crash", func() { r.check(m.Fwd.Kill()); r.start(m) }, up, up)

	r.check(m.Fwd.Stop())
	r.awaitRoutes()
}

// The router is reached at its far address, from a second address of the node. One session is
// external, and the other internal.
func TestBFDMultihopAndItsProblems(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	m, far, source := r.Members[0], site.ClientNet.Host(1), site.ServerNet.Host(77)
	r.check(m.AddLoopbackVIP(source))
	for family, prefix := range source.HostPrefixes() {
		r.check(r.Router.SetRoute(prefix, m.Addrs[family]))
	}
	const session = "protocol bgp { local %s as %d; neighbor %s as %d; multihop 2; passive; bfd on; %s { import all; export none; }; }\n"
	r.runBIRD("protocol bfd { multihop { multiplier 15; }; }\nprotocol direct { ipv4; ipv6; }\n" +
		fmt.Sprintf(session, far[site.IPv4], site.RouterASN, source[site.IPv4], site.FleetASN, site.IPv4) +
		fmt.Sprintf(session, far[site.IPv6], site.FleetASN, source[site.IPv6], site.FleetASN, site.IPv6))
	peer := func(family site.Family, asn int) site.Keys {
		return site.Keys{"address": far[family].String(), "asn": asn, "source": source[family].String(), "next_hop": m.Addrs[family].String()}
	}
	external, internal := peer(site.IPv4, site.RouterASN), peer(site.IPv6, site.FleetASN)
	external["multihop"] = 2
	r.configs[m].Extra["bgp"] = site.Keys{"asn": site.FleetASN, "peers": []site.Keys{external, internal}, "bfd": patientBFD, "withdraw_wait": "0s"}
	other, err := m.ListenPacket("udp6", "[::]:3784")
	r.check(err)
	defer other.Close()
	r.start(m)
	r.awaitRoutes(m)
	awaitWeakness := func(text string) {
		t.Helper()
		r.awaitStatus(m, text, func(s admin.Status) bool {
			return s.Node.State == admin.Degraded && s.Node.Reasons[0].Code == "bfd" && strings.Contains(s.Node.Reasons[0].Text, text)
		})
	}
	awaitWeakness("3784: bind: address already in use; stop the program")

	r.check(other.Close())
	r.awaitBFDStates(m, admin.BFDUp, admin.BFDDown)
	awaitWeakness("agree on multihop")
	internal["bfd"] = site.Keys{"multiplier": 15, "multihop": true}
	r.reload(m)
	r.awaitBFDStates(m, admin.BFDUp, admin.BFDUp)
	r.awaitStatus(m, "that all is well", func(s admin.Status) bool { return s.Node.State == admin.Serving })

	t.Log("the end of the router's BFD is reported, and costs no route")
	r.birdc("disable bfd1")
	awaitOutput(t, m.Fwd.Process, "GoBGP: Expired")
	awaitWeakness("the router runs BFD")
	r.check(r.checkRoutes(m))
}

// TestFailoverAndGracefulRestart checks the table in docs/fleet.md of what each router does.
func TestFailoverAndGracefulRestart(t *testing.T) {
	if !*failoverTimes {
		t.Skip("needs -failover")
	}
	t.Parallel()
	for name, router := range map[string]struct {
		start func(*fleetRig)
		keeps bool
	}{
		"FRR":           {bfdRouters["FRR"], true},
		"BIRD":          {bfdRouters["BIRD"], false},
		"BIRD graceful": {func(r *fleetRig) { r.runBIRD(birdBFD + r.birdSessions("bfd graceful;")) }, true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.IPv4)
			router.start(r)
			m := r.Members[0]
			r.bgp(m)["bfd"], r.bgp(m)["withdraw_wait"] = true, "0s"
			r.start(m)
			settle := func(state string) {
				r.awaitBFDStates(m, state)
				r.awaitRoutes(m)
				time.Sleep(time.Second) // as in failNodes
			}
			settle(admin.BFDUp)
			lost := r.watchRoutes()
			step := func(name, state string, keeps bool, event func()) {
				began := time.Now()
				event()
				settle(state)
				if kept := !lost(); kept != keeps {
					t.Errorf("%s: the route was kept: %t", name, kept)
				}
				t.Logf("%s: back after %.1f s", name, time.Since(began).Seconds()-1)
			}
			awaitLoss := func(name string) {
				began := time.Now()
				r.awaitRoutes()
				t.Logf("%s: the route went after %.1f s", name, time.Since(began).Seconds())
			}
			step("an upgrade", admin.BFDUp, router.keeps, func() {
				_, err := m.Fwd.Upgrade(t.Context())
				r.check(err)
			})
			step("BFD off", "", router.keeps, func() { r.bgp(m)["bfd"] = false; r.reload(m) })
			step("BFD on", admin.BFDUp, true, func() { r.bgp(m)["bfd"] = true; r.reload(m) })
			step("a quick restart", admin.BFDUp, router.keeps, func() { r.check(m.Fwd.Kill()); r.start(m) })
			step("a crash", admin.BFDUp, false, func() { r.check(m.Fwd.Kill()); awaitLoss("a crash"); r.start(m) })
			step("a freeze", admin.BFDUp, false, func() {
				r.check(m.Fwd.Signal(syscall.SIGSTOP))
				awaitLoss("a freeze")
				r.check(m.Fwd.Signal(syscall.SIGCONT))
			})
			r.check(m.Fwd.Stop())
			awaitLoss("a stop")
		})
	}
}

// Floods take every CPU, while the node reloads thousands of services again and again.
func TestFailoverRaisesNoFalseAlarm(t *testing.T) {
	if !*failoverTimes {
		t.Skip("needs -failover")
	}
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 1, site.Families...)
	bfdRouters["FRR"](r)
	m := r.Members[0]
	r.bgp(m)["bfd"], r.configs[m].Dataplane["max_flows"] = true, 1_000_000
	r.start(m)
	r.awaitRoutes(m)
	r.awaitBFDStates(m, admin.BFDUp, admin.BFDUp)
	lost := r.watchRoutes()

	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	var floods sync.WaitGroup
	defer floods.Wait()
	defer stop()
	tap, err := r.Router.ListenPacket("ip4:udp", "0.0.0.0")
	r.check(err)
	context.AfterFunc(ctx, func() { tap.Close() })
	floods.Go(func() {
		var longest time.Duration
		for last := time.Now(); ; last = time.Now() {
			if _, _, err := tap.ReadFrom(make([]byte, 100)); err != nil { // BFD is the only UDP for the router
				t.Logf("the longest pause between BFD packets was %.2f s", longest.Seconds())
				return
			}
			longest = max(longest, time.Since(last))
		}
	})
	for i := range 8 {
		f, err := newFlooder(r.Site)
		r.check(err)
		f.sent = uint32(i) << 28
		floods.Go(func() { _ = f.Send(ctx, "tcp", r.VIP.Port(site.Families[i%2], backend.EchoPort), 1<<30) })
	}
	reloads := 0
	for ; ctx.Err() == nil; reloads++ {
		for i := range 5000 {
			name := fmt.Sprint("extra", i)
			r.configs[m].Pools[name] = site.Keys{"backends": site.Addresses(r.Backends[:1+reloads%2], site.IPv4)}
			r.configs[m].Services[name] = site.Keys{"listen": netip.AddrPortFrom(r.VIP[site.IPv4], uint16(20000+i)).String(), "mode": "dsr", "pool": name}
		}
		r.reload(m)
	}
	if log := m.Fwd.Output(); lost() || strings.Contains(log, "BFD is down") || strings.Contains(log, "a worker hangs") {
		t.Error("there was an alarm")
	}
	s := r.status(m)
	t.Logf("%d reloads, %d flows, and the drops %v", reloads, s.Flows.Tracked, s.Drops)
}
