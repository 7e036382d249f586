package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/wire/packet"
)

// Two ranges of ten ports on which no backend listens. The first lies below their HTTP port.
const lowIdlePort, highIdlePort = 30, 30000

func (r *rig) rangeService(protocol, pool string, first uint16) site.Keys {
	return site.Keys{"listen": fmt.Sprintf("%s-%d", r.at(r.VIP, first), first+9), "protocol": protocol, "mode": string(r.Mode), "pool": pool}
}

// filterInput gives a host a firewall of one rule.
func (r *rig) filterInput(host *lab.Host, rule string) {
	labtest.RequireProgram(r.t, "nft")
	r.run(host, "nft", "add table inet wall; add chain inet wall input { type filter hook input priority 0; }; add rule inet wall input "+rule)
}

func (r *rig) dropIdlePorts(b *site.Backend) {
	r.filterInput(b.Host, fmt.Sprintf("th dport { %d-%d, %d-%d } drop", lowIdlePort, lowIdlePort+9, highIdlePort, highIdlePort+9))
}

func (r *rig) rawSenderOn(host *lab.Host) (sender *rawip.Sender) {
	r.check(host.Do(func() (err error) {
		sender, err = rawip.OpenSender()
		return err
	}))
	r.t.Cleanup(sender.Close)
	return sender
}

// keepScanning sends SYNs and datagrams to both idle ranges.
func (r *rig) keepScanning() {
	sender, n := r.rawSenderOn(r.Client.Host), uint16(0)
	r.repeat(func() error {
		n++
		from, p := r.at(r.Client.Addrs, 2000+n%499), packet.Packet{Buf: make([]byte, 2*packet.Headroom)}
		to := r.at(r.VIP, [...]uint16{lowIdlePort, highIdlePort}[n/2%2]+n%499%10)
		if n%2 == 0 {
			p.BuildTCP(packet.NewTuple(packet.TCP, from, to), packet.SYN, 1, 0)
		} else {
			p.BuildUDP(packet.NewTuple(packet.UDP, from, to), []byte("scan"))
		}
		sender.Send(p.IP(), to.Addr())
		return nil
	})
}

// awaitPoolBackend waits until the ith backend of a pool is in a state, for a reason.
func (r *rig) awaitPoolBackend(pool string, i int, state, reason string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		shown := r.poolStatus(pool).Backends[i]
		if shown.State != state || !strings.Contains(shown.Transitions[len(shown.Transitions)-1].Reason, reason) {
			return fmt.Errorf("pool %s: want %s for %q, got %+v after %+v", pool, state, reason, shown, shown.LastCheck)
		}
		return nil
	})
}

func (r *rig) expectAlwaysUp(backends ...admin.Backend) {
	r.t.Helper()
	for _, shown := range backends {
		if shown.State != "up" || len(shown.Transitions) != 1 {
			r.t.Errorf("%s has not always been up: %+v", shown.Address, shown.Transitions)
		}
	}
}

// awaitPasses waits until every backend of the pools has passed a check, and expects that none has failed before.
func (r *rig) awaitPasses(pools ...string) {
	r.t.Helper()
	for _, pool := range pools {
		labtest.Eventually(r.t, func() error {
			if shown := r.poolStatus(pool).Backends; slices.ContainsFunc(shown, func(b admin.Backend) bool { return b.LastCheck == nil || !b.LastCheck.OK }) {
				return fmt.Errorf("pool %s has not passed: %+v", pool, shown)
			}
			return nil
		})
		r.expectAlwaysUp(r.poolStatus(pool).Backends...)
	}
}

func TestAScanOfIdlePortsEjectsNobodyAndHidesNoFailure(t *testing.T) {
	each(t, natModes, site.Options{Backends: 3, Queues: 1}, func(t *testing.T, r *rig) {
		resets, drops, dies := r.Backends[0], r.Backends[1], r.Backends[2]
		r.dropIdlePorts(drops)
		r.config.Dataplane["neighbor_refresh"] = "1s"
		r.check(r.Balancer.Sysctl("net.ipv4.neigh.lab0.retrans_time_ms=200", "net.ipv6.neigh.lab0.retrans_time_ms=200"))
		passive := site.Keys{"failures": 2, "ejection_time": "1h", "max_ejected_percent": 100}
		r.pool()["policy"], r.pool()["passive"] = "round_robin", passive
		r.config.Pools["ranges"] = site.Keys{"backends": r.pool()["backends"], "policy": "round_robin", "passive": passive}
		for _, protocol := range protocols {
			r.config.Services["low-"+protocol] = r.rangeService(protocol, site.Pool, lowIdlePort)
			r.config.Services["high-"+protocol] = r.rangeService(protocol, "ranges", highIdlePort)
		}
		probes := r.countPathProbes(drops)
		r.start()
		r.keepScanning()
		r.unplug(dies)
		r.awaitPoolBackend("ranges", 2, "ejected", "host unreachable")
		r.awaitPoolBackend(site.Pool, 2, "ejected", "no answer")
		if probes.Load() == 0 {
			t.Error("the backend that drops the scan was never examined")
		}
		r.expectAlwaysUp(r.poolStatus("ranges").Backends[:2]...)
		r.expectAlwaysUp(r.poolStatus(site.Pool).Backends[:2]...)

		resets.Server.Kill()
		r.keepConnecting()
		r.awaitPoolBackend(site.Pool, 0, "ejected", "nothing listens")
	})
}

func TestNoCheckAssumesThatAPortOfARangeIsOpen(t *testing.T) {
	each(t, []site.Mode{site.NAT, site.FullNAT, site.DSR, site.GUE}, site.Options{Backends: 2, Queues: 1}, func(_ *testing.T, r *rig) {
		r.dropIdlePorts(r.Backends[1])
		r.config.Services = map[string]site.Keys{"http": r.Service("tcp", backend.HTTPPort, r.family), "echo": r.Service("tcp", backend.EchoPort, r.family)}
		slow := site.Keys{"timeout": "500ms", "fall": 1}
		r.pool()["health"], r.config.Services["low"] = quickCheck("path", site.Keys{"timeout": "5s"}), r.rangeService("tcp", site.Pool, lowIdlePort)
		pools := []string{site.Pool}
		for i, check := range []site.Keys{quickCheck("path", slow), quickCheck("tcp", slow), quickCheck("http", slow)} {
			name := fmt.Sprint("only-", check["type"])
			r.config.Pools[name] = site.Keys{"backends": r.pool()["backends"], "health": check}
			r.config.Services[name] = r.rangeService("tcp", name, highIdlePort)
			r.config.Services[name]["listen"] = fmt.Sprintf("%s-%d", r.at(r.VIP, highIdlePort+2*uint16(i)), highIdlePort+2*i+1)
			pools = append(pools, name)
		}
		r.start()
		if !offloadEverywhere {
			all, problems := doctorRun{rig: r, flags: []string{"--timeout", "1s"}}.withClient().findings()
			for _, problem := range problems {
				expectText(r.t, problem, "warning replies: pool only-", "the first of its range")
			}
			expectText(r.t, all, "ok backend: pool web")
		}
		r.awaitPasses(pools...)

		r.Backends[1].Server.Kill()
		r.awaitPoolBackend(site.Pool, 1, "down", "nothing listens")
		if r.Mode == site.DSR {
			address, err := netlink.ParseAddr(r.VIP.HostPrefixes()[r.family].String())
			r.check(err)
			r.check(r.Backends[0].WithLink("lo", func(link netlink.Link) error { return netlink.AddrDel(link, address) }))
			r.awaitPoolBackend("only-path", 0, "down", "answers on the backend's own address")
		}
	})
}

func TestAServerThatKeepsItsRangeOpenIsCheckedThere(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	for _, kind := range []string{"tcp", "path"} {
		t.Run(kind, func(t *testing.T) {
			r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
			r.config.Services = map[string]site.Keys{"range": r.rangeService("tcp", site.Pool, backend.HTTPPort)}
			r.pool()["health"] = quickCheck(kind, site.Keys{"timeout": "5s"})
			r.start()
			awaitNextCheck := func() admin.Backend {
				began := time.Now()
				return r.awaitBackend(r.Backends[0], "checked", func(b admin.Backend) bool { return b.LastCheck != nil && b.LastCheck.At.After(began) })
			}
			r.awaitPasses(site.Pool)
			awaitNextCheck()
			r.Backends[0].Server.Kill()
			r.awaitBackendState("down", r.Backends[0])
			for _, restart := range []func(){r.upgrade, r.stopAndStart} {
				restart()
				if shown := awaitNextCheck(); shown.State != "down" {
					t.Fatalf("%+v", shown)
				}
			}
		})
	}
}

func TestTheDefaultPortIsNoneOfARangeUnlessTheBackendMapsIt(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.NAT, site.IPv4, 1)
	r.config.Services = map[string]site.Keys{
		"http": r.Service("tcp", backend.HTTPPort, r.family), "low": r.rangeService("tcp", site.Pool, lowIdlePort),
		"mapped": r.rangeService("tcp", "mapped", highIdlePort),
	}
	r.pool()["health"] = quickCheck("tcp", site.Keys{"timeout": "5s"})
	r.config.Pools["mapped"] = site.Keys{"backends": r.at(r.Backends[0].Addrs, backend.HTTPPort).String(), "health": quickCheck("path", site.Keys{"timeout": "5s"})}
	r.start()
	r.awaitPasses(site.Pool, "mapped")
	r.Backends[0].Server.Kill()
	r.awaitCheckResult(site.Pool, "refused")
	r.awaitCheckResult("mapped", "nothing listens")
}

func TestEachListedPortMustPassAndCheckNamesTheOthers(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv6, 2)
	r.pool()["health"] = quickCheck("tcp", site.Keys{"timeout": "500ms"})
	r.start()
	check := func(flags ...string) string {
		return r.run(r.Balancer.Host, binary, append([]string{"check", "-c", r.fwd.ConfigFile}, flags...)...)
	}
	other := fmt.Sprint(max(backend.HTTPPort, backend.EchoPort))
	expectText(t, check(), "pool web has unchecked ports: "+other+";", "health.port")
	type report struct{ Unchecked []struct{ Ports []string } }
	if got := fromJSON[report](t, check("--json")).Unchecked; len(got) != 1 || !slices.Equal(got[0].Ports, []string{other}) {
		t.Errorf("the unchecked ports are %v", got)
	}

	r.pool()["health"].(site.Keys)["port"] = []int{backend.HTTPPort, backend.EchoPort}
	r.reload()
	if output := check(); strings.Contains(output, "unchecked") {
		t.Errorf("with every port listed: %s", output)
	}
	flow := r.flowOn("tcp", r.Backends[0])
	r.filterInput(r.Backends[0].Host, fmt.Sprintf("tcp dport %d drop", backend.HTTPPort))
	r.awaitCheckResult(site.Pool, fmt.Sprintf("port %d: no answer", backend.HTTPPort))
	r.awaitServing(r.Backends[1])
	r.expectAlive(flow) // one silent port does not make a dead host
}
