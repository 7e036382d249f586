package e2e

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/ops/doctor"
)

// doctorRun runs `fwd doctor` on a rig.
type doctorRun struct {
	*rig
	wrapper, flags []string
}

func (d doctorRun) report() doctor.Report {
	d.t.Helper()
	d.check(d.fwd.WriteConfig(d.config))
	words := slices.Concat(d.wrapper, []string{binary, "doctor", "--json", "-c", d.fwd.ConfigFile}, d.flags)
	var stdout strings.Builder
	cmd := exec.CommandContext(d.boundedContext(), words[0], words[1:]...)
	cmd.Stdout = &stdout
	stderr, err := d.Balancer.Run(cmd)
	if stdout.Len() == 0 {
		d.t.Fatalf("no report: %v: %s", err, stderr)
	}
	report := fromJSON[doctor.Report](d.t, stdout.String())
	if code := exitCode(d.t, err); code != min(report.Faults, 1) {
		d.t.Errorf("exit %d with %d faults", code, report.Faults)
	}
	return report
}

// expect wants exactly these faults and warnings, each given as a part of
// "level check: message -> remedy", and returns all the findings in that form.
func (d doctorRun) expect(wanted ...string) (all string) {
	d.t.Helper()
	all, problems := d.findings()
	if !slices.EqualFunc(problems, wanted, strings.Contains) {
		d.t.Fatalf("want %q in:\n%s", wanted, all)
	}
	return all
}

func (d doctorRun) findings() (all string, problems []string) {
	d.t.Helper()
	for _, f := range d.report().Findings {
		line := string(f.Level) + " " + f.Check + ": " + f.Message + " -> " + f.Remedy
		all += line + "\n"
		if f.Level == doctor.Fault || f.Level == doctor.Warning {
			problems = append(problems, line)
		}
		if (f.Remedy == "") != (f.Level == doctor.OK) {
			d.t.Errorf("the remedy of %s", line)
		}
	}
	return all, problems
}

// withClient names the site's client.
func (d doctorRun) withClient() doctorRun {
	d.flags = append(slices.Clone(d.flags), "--client", strings.Join(d.Client.Addrs.Strings(site.Families...), ","))
	return d
}

// newDualStackDoctorRun is a rig with one TCP and one UDP service on the routed VIPs.
func newDualStackDoctorRun(t *testing.T, options site.Options) doctorRun {
	t.Helper()
	withoutOffload(t)
	r := newRig(t, options, site.IPv4)
	r.config = r.Config(site.Families...)
	delete(r.config.Services, "tcp-echo")
	for _, service := range r.config.Services {
		listen := service["listen"].([]string)
		service["listen"] = []string{listen[0], listen[2]}
	}
	return doctorRun{rig: r, flags: []string{"--timeout", "2s"}}
}

func TestDoctorPassesAHealthySite(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]site.Options{
		"nat": {Mode: site.NAT}, "two-armed nat": {Mode: site.NAT, TwoArmed: true}, "fullnat": {Mode: site.FullNAT}, "dsr": {Mode: site.DSR},
		"ipip": {Mode: site.IPIP}, "gre": {Mode: site.GRE}, "gue": {Mode: site.GUE},
	} {
		t.Run(name, func(t *testing.T) {
			options.Backends = 1
			d := newDualStackDoctorRun(t, options)
			d.config, d.flags = d.Config(site.Families...), []string{"--timeout", "10s"}
			d.pool()["health"] = site.Keys{"type": "http", "port": backend.HTTPPort, "timeout": "10s"}
			var doubts []string
			if options.Mode.Direct() {
				doubts = []string{"could not tell whether replies reach IPv4 clients", "could not tell whether replies reach IPv6 clients"}
			} else if options.Mode == site.NAT && !options.TwoArmed {
				doubts = []string{"a client on the subnet of the backends and the VIP cannot connect"}
			}
			expectWell := func(state string) {
				if all := d.expect(doubts...); strings.Contains(all, "between the backends and the gateway") != (doubts == nil) {
					t.Errorf("%s:\n%s", state, all)
				}
				expectText(t, d.withClient().expect(), state, "netfilter does not see", "as by curl", "ok backend: pool web: 10.0.", "ok backend: pool web: 2001:db8:",
					"ok clients: over IPv4, packets pass both ways between the backends and 198.51.100.2", "between the backends and 2001:db8:c::2")
			}
			expectWell("not running")
			d.start()
			flow := d.open("tcp", d.echo())
			expectWell("running as")
			d.expectAlive(flow)
		})
	}
}

func TestDoctorChangesNothing(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.DSR, Backends: 1})
	d.check(d.fwd.WriteConfig(d.config))
	before := d.hostState()
	expectText(t, d.command("doctor", "-c", d.fwd.ConfigFile, "--client", "198.51.100.2,2001:db8:c::2"), "driver veth", "no faults, 0 warnings")
	d.expectHostState(before)
	expectOneLine(t, d.run(d.Balancer.Host, "ls", "-A", d.instancePath("")), "fwd.yaml")
}

func TestDoctorFindsUnpreparedDSRBackends(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.DSR, Backends: 5}).withClient()
	delete(d.config.Services, "udp-echo")
	vips := d.VIP.HostPrefixes()
	d.ip(d.Backends[0].Host, "address flush dev lo")
	d.check(d.Backends[1].AddAddress(site.FirstLink, vips[site.IPv6]))
	d.check(d.Backends[1].Sysctl("net.ipv4.conf.all.arp_ignore=0"))
	d.unplug(d.Backends[2])
	d.setMTU(d.Backends[3].Host, site.FirstLink, 1400)
	d.Backends[4].Server.Kill()
	want := []string{
		"fault vip: pool web: 10.0.0.11 does not answer for the VIP 192.0.2.10 -> run `fwd backend --mode dsr --vip 192.0.2.10` on it",
		"2001:db8::b does not answer for the VIP 2001:db8:100::a",
		"fault arp: pool web: 10.0.0.12 answers ARP for the VIP", "2001:db8::c answers NDP for the VIP",
		"10.0.0.13 does not answer ARP", "2001:db8::d does not answer NDP",
		"fault mtu: pool web: 10.0.0.14 answers small packets, but not one of 1500 bytes", "2001:db8::e answers small packets",
		"10.0.0.15 holds the VIP, but refuses", "2001:db8::f holds the VIP, but refuses",
	}
	d.expect(want...)
	d.start()
	d.expect(want...)
}

func TestDoctorFindsUnpreparedTunnelBackends(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.GUE, Backends: 2}).withClient()
	d.pool()["backends"] = site.Addresses(d.Backends, site.IPv4) // so that one tunnel crosses families
	d.ip(d.Backends[0].Host, "address flush dev lo")
	expectText(t, d.expect("10.0.2.11 does not answer for the VIP 192.0.2.10 through gue -> run `fwd backend --mode gue --vip 192.0.2.10 --balancer 10.0.0.2",
		"10.0.2.11 does not answer for the VIP 2001:db8:100::a"), "needs an MTU of 1532")

	d.pool()["backends"] = site.Addresses(d.Backends[1:], site.IPv4)
	d.ip(d.Balancer.Host, "route replace unreachable 10.0.2.0/24")
	d.expect("fault routes", "10.0.2.12 has no route")
}

func TestDoctorFindsNATRepliesThatBypass(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.NAT})
	d.check(d.Backends[0].Route(site.AnyNet, d.Router.Addrs))
	d.check(d.Backends[1].Route(site.ClientNet, d.Router.Addrs))
	want := []string{
		"fault replies: pool web: 10.0.0.11 sends replies for distant clients by a way that bypasses the balancer, or not at all -> run `ip route replace default via 10.0.0.2`",
		"2001:db8::b sends replies",
	}
	expectText(t, d.expect(want...), "ICMP redirects")
	d.start()
	d.expect(want...)
	d.withClient().expect("10.0.0.11 sends replies", "2001:db8::b sends replies", "10.0.0.12 sends replies for 198.51.100.2", "2001:db8::c sends replies")
}

func TestDoctorFindsBrokenFullNATBackends(t *testing.T) {
	withoutOffload(t)
	d := doctorRun{rig: newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4), flags: []string{"--timeout", "2s"}}
	d.config.Services = map[string]site.Keys{"http": d.config.Services["http"]}
	d.start()
	d.pool()["health"] = site.Keys{"type": "http", "path": "/healthz", "timeout": "10s"}
	d.Backends[0].Server.Kill()
	d.Backends[1].Server.SetHealthy(false)
	d.ip(d.Backends[2].Host, "route add blackhole "+d.SNAT[site.IPv4].String())
	d.expect("10.0.0.11 refuses connections on port 80", "10.0.0.11 fails its http check", "10.0.0.12 fails its http check", "10.0.0.13 does not answer the snat address")
}

func TestDoctorFindsFaultsOfTheHost(t *testing.T) {
	withoutOffload(t)
	labtest.RequireProgram(t, "setpriv")
	t.Parallel()
	for name, c := range map[string]struct {
		breakHost func(*doctorRun)
		want      []string
	}{
		"old kernel":   {func(d *doctorRun) { d.wrapper = []string{"setarch", "--uname-2.6"} }, []string{"fault kernel: Linux 2.6"}},
		"capabilities": {func(d *doctorRun) { d.wrapper = []string{"setpriv", "--bounding-set=-net_raw"} }, []string{"CAP_NET_RAW", "were not tested"}},
		"no interface": {func(d *doctorRun) { d.config.Dataplane["interfaces"] = "lab9" }, []string{"lab9"}},
		"unlisted":     {func(d *doctorRun) { d.config.Dataplane["interfaces"] = site.FirstLink }, []string{"an interface that fwd does not watch"}},
		"link down":    {func(d *doctorRun) { d.check(d.Balancer.SetDown(site.FirstLink)) }, []string{"lab0 is down"}},
		"wrong CPU":    {func(d *doctorRun) { d.config.Dataplane["cpus"] = 1023 }, []string{"fault queues: dataplane.cpus has CPU 1023"}},
		"offload":      {func(d *doctorRun) { d.config.Dataplane["offload"] = true }, []string{"warning offloads", "no effect on lab1"}},
		"narrow link":  {func(d *doctorRun) { d.setMTU(d.Balancer.Host, site.SecondLink, 1400) }, []string{"warning mtu"}},
		"policy rule":  {func(d *doctorRun) { d.ip(d.Balancer.Host, "rule add fwmark 7 table 7") }, []string{"policy routing"}},
		"crashed":      {func(d *doctorRun) { d.start(); d.kill() }, []string{"a fwd that died", "a fwd that died"}},
		"replaced": {func(d *doctorRun) {
			d.start()
			d.check(lab.Port{Host: d.Balancer.Host, Name: site.SecondLink}.AcceptXDPFrames(true))
			d.awaitNotReady("lab1 already has an XDP program")
		}, []string{"lab1 already has an XDP program"}},
		"other program": {func(d *doctorRun) {
			d.check(lab.Port{Host: d.Balancer.Host, Name: site.FirstLink}.AcceptXDPFrames(true))
		}, []string{"already has an XDP program"}},
		"generic driver": {func(d *doctorRun) {
			d.check(d.Balancer.Do(func() error { return netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "lab3"}}) }))
			d.config.Dataplane["interfaces"], d.config.Dataplane["xdp_mode"] = append(d.Interfaces(), "lab3"), "native"
		}, []string{"lab3 is down", "fault interface: interface lab3: a bridge has only generic XDP"}},
	} {
		t.Run(name, func(t *testing.T) {
			d := doctorRun{rig: newRig(t, site.Options{Mode: site.FullNAT, TwoArmed: true, Backends: 1}, site.IPv4), flags: []string{"--timeout", "10s"}}
			c.breakHost(&d)
			d.expect(c.want...)
		})
	}
}

func TestDoctorsAdviceOnABridgeEnds(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.FullNAT, Backends: 1})
	bridge := d.stackInterface("bridge")
	d.flags = []string{"--timeout", "200ms"} // nothing is in reach by the port
	all, _ := d.findings()
	expectText(t, all, "list lab3 in dataplane.interfaces instead, which works by generic XDP, or for native XDP run `ip link set lab0 nomaster`")
	d.config.Dataplane["interfaces"], d.flags = bridge, []string{"--timeout", "10s"}
	d.expect("take that out of the bridge (`ip link set CARD nomaster`) and list it, or if the host needs the bridge, set dataplane.xdp_mode to generic")
	d.config.Dataplane["xdp_mode"] = "generic"
	expectText(t, d.expect(), "ok driver")
}

func TestDoctorConnectsToHTTPBackends(t *testing.T) {
	withoutOffload(t)
	d := doctorRun{rig: newRig(t, site.Options{Mode: site.FullNAT, Backends: 2}, site.IPv4), flags: []string{"--timeout", "10s"}}
	d.config.Pools["pages"] = site.Keys{"backends": site.Addresses(d.Backends, site.IPv4)}
	d.pool()["backends"] = site.Addresses(d.Backends[:1], site.IPv4)
	d.config.Services["pages"] = site.Keys{"listen": d.at(d.Balancer.Addrs, backend.HTTPPort).String(), "mode": "http", "pool": "pages"}
	d.Backends[1].Server.Kill()
	expectText(t, d.expect("pool pages: 10.0.0.12 refuses connections on port 80"), "pool pages: 10.0.0.11 answers")
}
