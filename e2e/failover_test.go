package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// awaitReplicas waits until each member knows every busy connection.
func (r *fleetRig) awaitReplicas(members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.awaitStatus(m, "the other nodes' flows", func(s admin.Status) bool { return s.Flows.Tracked >= busyConnCount })
	}
}

// awaitAlone waits until each member has noticed that it hears from nobody.
func (r *fleetRig) awaitAlone(members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.awaitStatus(m, "that it is alone", func(s admin.Status) bool {
			return !slices.ContainsFunc(s.Fleet.Peers, func(p admin.Peer) bool { return p.State == admin.PeerAlive })
		})
	}
}

// addBackend changes the Maglev table of the running members, and of later ones.
func (r *fleetRig) addBackend(running ...*site.Member) {
	r.t.Helper()
	_, err := r.AddBackend()
	r.check(err)
	for _, config := range r.configs {
		config.Pools[site.Pool]["backends"] = site.Addresses(r.Backends, r.families...)
	}
	r.reload(running...)
}

func TestFleetLosesNoConnection(t *testing.T) {
	t.Parallel()
	for _, mode := range []site.Mode{site.DSR, site.IPIP} {
		t.Run(string(mode), func(t *testing.T) {
			r := newFleetRig(t, site.Options{Mode: mode, Backends: 2}, 4, site.Families...)
			r.startBIRD("")
			r.enableFlowSync()
			for _, m := range r.Members {
				r.bgp(m)["hold_time"] = "3s"
			}
			a, b, c, late := r.Members[0], r.Members[1], r.Members[2], r.Members[3]
			r.start(a, b, c)
			r.awaitRoutes(a, b, c)
			conns := r.openBusyConns(r.VIP)
			r.awaitReplicas(a, b, c)

			r.expectSurvival(conns, "a node loses power", func() {
				r.check(a.Crash())
				r.awaitRoutes(b, c)
			})
			r.addBackend(b, c) // so that Maglev alone would misdirect flows on the joining node
			r.expectSurvival(conns, "a node joins", func() {
				r.start(late)
				r.awaitRoutes(b, c, late)
			})
			r.addBackend(b, c, late)
			r.expectSurvival(conns, "a backend is added and a node loses power", func() {
				r.check(b.Crash())
				r.awaitRoutes(c, late)
			})
			r.expectSurvival(conns, "a partition", func() {
				r.check(r.Partition(c, late))
				r.awaitAlone(c, late)
				for _, family := range site.Families {
					_, err := r.client.CountByBackend(t.Context(), r.VIP.Port(family, backend.HTTPPort), 20)
					r.check(err)
				}
				r.awaitRoutes(c, late)
			})
			r.expectSurvival(conns, "a node is drained", func() {
				r.command(c, "drain", "--node")
				r.awaitRoutes(late)
			})
		})
	}
}

func TestKeepalivedFailoverLosesNoConnection(t *testing.T) {
	t.Parallel()
	for _, mode := range natModes {
		t.Run(string(mode), func(t *testing.T) {
			r := newFleetRig(t, site.Options{Mode: mode, Backends: 2, TwoArmed: true}, 2, site.Families...)
			r.enableFlowSync()
			r.floatVIPs()
			a, b := r.Members[0], r.Members[1]
			r.start(a, b)
			r.startKeepalived(a)
			r.awaitActive(a, b)
			r.startKeepalived(b)
			conns := r.openBusyConns(r.OnLinkVIP)
			r.awaitReplicas(a, b)

			active, standby := r.awaitRoles()
			r.expectSurvival(conns, "the active node is drained", func() {
				r.command(active, "drain", "--node")
				r.awaitActive(standby, active)
			})
			r.command(active, "enable", "--node")
			active, standby = r.awaitRoles()
			r.expectSurvival(conns, "the active fwd is killed", func() {
				r.check(active.Fwd.Kill())
				r.awaitActive(standby, active)
			})
			r.start(active)
			active, standby = r.awaitRoles()
			r.expectSurvival(conns, "the active node loses power", func() {
				r.check(active.Crash())
				r.awaitActive(standby)
			})
		})
	}
}

// floatVIPs leaves the addresses of an echo service to keepalived.
func (r *fleetRig) floatVIPs() {
	for _, config := range r.configs {
		clear(config.Services)
		config.Services["echo"] = site.Keys{
			"listen": []string{r.OnLinkVIP.Port(site.IPv4, backend.EchoPort).String(), r.OnLinkVIP.Port(site.IPv6, backend.EchoPort).String()},
			"mode":   string(r.Mode), "pool": site.Pool,
		}
		config.Dataplane["manage_addresses"] = false
		if r.Mode == site.FullNAT {
			config.Dataplane["snat"] = r.SNAT.Strings(site.Families...)
		}
	}
	if r.Mode == site.NAT {
		r.check(r.RouteRepliesVia(r.SNAT))
	}
}

// startKeepalived runs the shipped configuration, with the lab's names in it.
func (r *fleetRig) startKeepalived(m *site.Member) {
	r.t.Helper()
	labtest.RequireProgram(r.t, "keepalived")
	shipped, err := os.ReadFile("../packaging/keepalived/keepalived.conf")
	r.check(err)
	text := strings.NewReplacer(
		"@BINDIR@/fwd", binary, "/run/fwd/fwd.sock", m.Fwd.Socket,
		"script_user fwd", "script_user root", "enable_script_security", "", // the binary may be the developer's
		"timeout 5", "timeout 60", // a starved check is not what is tested
		"eth0", site.FirstLink, "eth1", site.SecondLink,
		"192.0.2.10", r.OnLinkVIP[site.IPv4].String(), "2001:db8:100::10", r.OnLinkVIP[site.IPv6].String(),
		"198.51.100.200", r.SNAT[site.IPv4].String(), "2001:db8::200", r.SNAT[site.IPv6].String(),
	).Replace(string(shipped))
	stem := filepath.Join(filepath.Dir(m.Fwd.Socket), "keepalived")
	r.check(os.WriteFile(stem+".conf", []byte(text), 0o600))
	p, err := m.StartDaemon(exec.Command("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
		"--use-file", stem+".conf", "--pid", stem+".pid", "--vrrp_pid", stem+"-vrrp.pid"))
	r.check(err)
	r.keepalived[m] = p
	logOnFailure(r.t, "keepalived on "+m.Name, p)
	awaitOutput(r.t, p, "Entering ")
	if strings.Contains(p.Output(), ": Line ") {
		r.t.Error("keepalived objects to its configuration")
	}
}

// awaitActive waits until a member has the floating addresses, and the others have not.
func (r *fleetRig) awaitActive(active *site.Member, others ...*site.Member) {
	r.t.Helper()
	floating := slices.Concat(r.OnLinkVIP[:], r.SNAT[:])
	holds := func(m *site.Member, want int) error {
		return m.Do(func() error {
			addrs, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
			addrs = slices.DeleteFunc(addrs, func(a netlink.Addr) bool { return !slices.Contains(floating, netip.MustParseAddr(a.IP.String())) })
			if err == nil && len(addrs) != want {
				return fmt.Errorf("%s has the floating addresses %v, and should have %d", m.Name, addrs, want)
			}
			return err
		})
	}
	labtest.Eventually(r.t, func() error {
		err := holds(active, len(floating))
		for _, m := range others {
			err = errors.Join(err, holds(m, 0))
		}
		return err
	})
}

// awaitRoles asks keepalived each time, since a stall of the machine may swap them.
func (r *fleetRig) awaitRoles() (active, standby *site.Member) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		inState := map[string]*site.Member{}
		for m, p := range r.keepalived {
			log := p.Output()
			inState[strings.Fields(log[strings.LastIndex(log, "Entering "):])[1]] = m
		}
		active, standby = inState["MASTER"], inState["BACKUP"]
		if active == nil || standby == nil {
			return fmt.Errorf("keepalived's states are %v", slices.Sorted(maps.Keys(inState)))
		}
		return nil
	})
	return active, standby
}
