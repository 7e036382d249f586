package e2e

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// firewall gives a host rules for one hook.
func (r *rig) firewall(host *lab.Host, hook string, rules ...string) {
	r.t.Helper()
	script := "add table inet wall; add chain inet wall c { type filter hook " + hook + " priority 0; }"
	for _, rule := range rules {
		script += "; add rule inet wall c " + rule
	}
	r.run(host, "nft", script)
}

// forBoth makes a rule for each family out of one such as "saddr ADDR drop".
func forBoth(rule string, addrs site.Addrs) []string {
	return []string{"ip " + strings.Replace(rule, "ADDR", addrs[site.IPv4].String(), 1), "ip6 " + strings.Replace(rule, "ADDR", addrs[site.IPv6].String(), 1)}
}

func (r *rig) removeDefaultRoutes(host *lab.Host) {
	r.ip(host, "route del default")
	r.ip(host, "-6 route del default")
}

// Each case breaks a site in a way that is known from LVS, so that its client cannot connect over IPv4.
func TestDoctorFindsWhyClientsCannotConnect(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	type run = *doctorRun
	nat, fullnat, dsr := site.Options{Mode: site.NAT}, site.Options{Mode: site.FullNAT}, site.Options{Mode: site.DSR}
	directGateway := func(d run) { d.check(d.Backends[0].Route(site.AnyNet, d.Balancer.Addrs)) }
	for name, c := range map[string]struct {
		options   site.Options
		breakSite func(run)
		named     bool // with --client
		want      []string
	}{
		"nat without a return route": {nat, func(d run) { d.useOnLinkVIP(); d.removeDefaultRoutes(d.Backends[0].Host) }, false,
			[]string{"fault replies: pool web: 10.0.0.11 sends replies for distant clients", "fault replies: pool web: 2001:db8::b sends replies"}},
		"nat client on the backends' subnet": {nat, func(d run) {
			var err error
			d.Client, err = d.AddNode("neighbour", d.Servers, site.ServerNet, 50)
			d.check(err)
			d.useOnLinkVIP()
		}, true, []string{"fault replies: pool web: 10.0.0.11 is on the subnet of the client 10.0.0.50", "2001:db8::b is on the subnet of the client"}},
		"nat backend that obeyed a redirect": {nat, func(d run) {
			d.check(d.Backends[0].Sysctl("net.ipv4.conf.all.accept_redirects=1"))
			labtest.Eventually(d.t, d.provokeRedirect)
		}, true, []string{"fault replies: pool web: 10.0.0.11 sends replies for 198.51.100.2", "sends ICMP redirects"}},
		"no route to the clients": {fullnat, func(d run) { d.removeDefaultRoutes(d.Balancer.Host) }, true,
			[]string{"fault routes: there is no route to the client 198.51.100.2", "no route to the client 2001:db8:c::2"}},
		"dead gateway": {fullnat, func(d run) { d.check(d.Balancer.Route(site.AnyNet, site.ServerNet.Host(77))) }, false,
			[]string{"fault clients: 10.0.0.77, the next hop to the clients, does not answer ARP", "does not answer NDP"}},
		"VIP not routed": {fullnat, func(d run) { d.check(d.Router.Blackhole(site.VIPNet)) }, false,
			[]string{"warning clients: could not tell whether clients reach 192.0.2.10", "whether clients reach 2001:db8:100::a"}},
		"router drops replies": {fullnat, func(d run) { d.firewall(d.Router.Host, "forward", forBoth("saddr ADDR drop", d.VIP)...) }, false,
			[]string{"warning clients: could not tell whether clients get replies", "does not pass on packets from 2001:db8:100::a"}},
		"router closes the port": {fullnat, func(d run) { d.firewall(d.Router.Host, "forward", forBoth("daddr ADDR tcp dport 80 drop", d.VIP)...) }, true,
			[]string{"fault clients: the client 198.51.100.2 exchanges packets with this host, but not with the VIP", "not with the VIP 2001:db8:100::a"}},
		"silent client": {fullnat, func(d run) { d.firewall(d.Client.Host, "input", "meta l4proto tcp drop") }, true,
			[]string{"warning clients: could not tell whether replies reach 198.51.100.2", "replies reach 2001:db8:c::2"}},
		"firewall drops the snat address": {fullnat, func(d run) {
			d.firewall(d.Backends[0].Host, "input", forBoth("saddr ADDR tcp dport 80 drop", d.SNAT)...)
		}, false,
			[]string{"fault replies: pool web: 10.0.0.11 does not answer the snat address", "2001:db8::b does not answer the snat address"}},
		"firewall resets the snat address": {fullnat, func(d run) {
			d.firewall(d.Backends[0].Host, "input", forBoth("saddr ADDR tcp dport 80 reject with tcp reset", d.SNAT)...)
		}, false, []string{"fault replies: pool web: 10.0.0.11 does not answer the snat address", "2001:db8::b does not answer the snat address"}},
		"everybody denied": {fullnat, func(d run) { d.config.Services["http"]["deny"] = []string{"0.0.0.0/0"} }, false,
			[]string{"warning clients: could not tell whether the access rules of service http admit any IPv4 client"}},
		"firewall drops the VIP": {dsr, func(d run) { d.firewall(d.Backends[0].Host, "input", forBoth("daddr ADDR drop", d.VIP)...) }, false,
			[]string{"fault vip: pool web: 10.0.0.11 does not answer for the VIP", "2001:db8::b does not answer for the VIP"}},
		"dsr server bound to its own address": {dsr, func(d run) {
			d.Backends[0].Server.Kill()
			listener, err := d.Backends[0].Listen("tcp", d.at(d.Backends[0].Addrs, backend.HTTPPort).String())
			d.check(err)
			d.t.Cleanup(func() { listener.Close() })
		}, false, []string{"fault backend: pool web: 10.0.0.11 holds the VIP, but refuses connections"}},
		"dsr without a default route": {dsr, func(d run) { d.removeDefaultRoutes(d.Backends[0].Host) }, true,
			[]string{"fault replies: pool web: 10.0.0.11 answers this host, but its replies from 192.0.2.10 do not reach the client", "2001:db8::b answers this host, but"}},
		"rp_filter on the router": {site.Options{Mode: site.DSR, TwoArmed: true}, func(d run) { d.check(d.Router.Sysctl("net.ipv4.conf.all.rp_filter=1")) }, true,
			[]string{"fault replies: pool web: 10.0.0.11 answers this host, but", "rp_filter"}},
		"rp_filter on the backend": {dsr, func(d run) {
			d.check(lab.Connect(d.Backends[0].Host, site.SecondLink, d.Router.Host, site.SecondLink, 1))
			d.ip(d.Router.Host, "address add 10.0.3.1/24 dev lab1")
			d.ip(d.Backends[0].Host, "address add 10.0.3.2/24 dev lab1")
			d.ip(d.Backends[0].Host, "route replace default via 10.0.3.1")
			d.check(d.Backends[0].Sysctl("net.ipv4.conf.all.rp_filter=1"))
		}, true, []string{"fault replies: pool web: 10.0.0.11 answers this host, but", "rp_filter"}},
		"dsr gateway that does not forward": {dsr, directGateway, false,
			[]string{"fault replies: pool web: 10.0.0.11 sends its replies from 192.0.2.10 through this host", "2001:db8::b sends its replies"}},
		"dsr gateway that sees martians": {dsr, func(d run) { directGateway(d); d.check(d.Balancer.EnableForwarding()) }, false,
			[]string{"fault replies: pool web: 10.0.0.11 sends its replies from 192.0.2.10 through this host", "accept_local=1", "ok backend: pool web: 2001:db8::b"}},
		"tunnel not ended": {site.Options{Mode: site.IPIP}, func(d run) {
			d.run(d.Backends[0].Host, binary, "backend", "--undo", "--state-dir", d.StateDir)
			d.check(d.Backends[0].AddLoopbackVIP(d.VIP))
		}, false, []string{"fault vip: pool web: 10.0.2.11 does not answer for the VIP 192.0.2.10 through ipip", "2001:db8:100::a through ipip"}},
		"tunnel replies filtered as forged": {site.Options{Mode: site.GRE}, func(d run) {
			d.firewall(d.Router.Host, "forward", forBoth(`saddr ADDR ether saddr `+d.macOf(d.Gateway.Host)+" drop", d.VIP)...)
		}, true, []string{"fault replies: pool web: 10.0.2.11 answers this host, but", "2001:db8:2::b answers this host, but"}},
	} {
		t.Run(name, func(t *testing.T) {
			c.options.Backends = 1
			d := newDualStackDoctorRun(t, c.options)
			d.flags = []string{"--timeout", "1s"}
			delete(d.config.Services, "udp-echo")
			c.breakSite(&d)
			if c.named {
				d = d.withClient()
			}
			expectFound := func() {
				all, _ := d.findings()
				expectText(t, all, c.want...)
				if strings.Contains(all, "ok clients") {
					t.Errorf("a clean bill:\n%s", all)
				}
			}
			expectFound()
			d.start()
			if _, err := d.shortTimeoutClient().Identify(t.Context(), d.web()); err == nil {
				t.Error("the client connects")
			}
			expectFound()
		})
	}
}

// useOnLinkVIP lays the site out as the README does.
func (d *doctorRun) useOnLinkVIP() {
	d.VIP = d.OnLinkVIP
	d.config.Services["http"]["listen"] = []string{d.VIP.Port(site.IPv4, backend.HTTPPort).String(), d.VIP.Port(site.IPv6, backend.HTTPPort).String()}
}

func (r *rig) macOf(host *lab.Host) string {
	r.t.Helper()
	var link *net.Interface
	r.check(host.Do(func() (err error) {
		link, err = net.InterfaceByName(site.FirstLink)
		return err
	}))
	return link.HardwareAddr.String()
}

// provokeRedirect has the first backend talk to the client, and fails unless it has learnt the shorter way.
func (r *rig) provokeRedirect() error {
	conn, err := r.Backends[0].Dial(r.t.Context(), "udp", r.at(r.Client.Addrs, 9).String())
	r.check(err)
	defer conn.Close()
	_, _ = conn.Write(nil)
	_ = conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = conn.Read(make([]byte, 1))
	if route := r.run(r.Backends[0].Host, "ip", "route", "get", r.Client.Addrs[r.family].String()); !strings.Contains(route, "redirected") {
		return errors.New(route)
	}
	return nil
}

func TestDoctorFindsANarrowTunnelAndDrains(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.IPIP, Backends: 1}).withClient()
	d.start()
	d.command("drain", site.Pool, d.Backends[0].Addrs[site.IPv4].String())
	d.command("drain", site.Pool, d.Backends[0].Addrs[site.IPv6].String())
	all, _ := d.findings()
	expectText(t, all, "fault clients: service http is failing")
	d.setMTU(d.Gateway.Host, site.SecondLink, 1400)
	all, _ = d.findings()
	expectText(t, all, "warning mtu: pool web: 10.0.2.11 answers small packets", "2001:db8:2::b answers small packets")
}

// servePlainUDP echoes datagrams as most servers do, leaving the reply's source to the kernel.
func (r *rig) servePlainUDP(host *lab.Host, address string) (stop func()) {
	r.t.Helper()
	conn, err := host.ListenPacket("udp", address)
	r.check(err)
	go func() {
		for buffer := make([]byte, 2048); ; {
			n, from, err := conn.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(buffer[:n], from)
		}
	}()
	stop = func() { conn.Close() }
	r.t.Cleanup(stop)
	return stop
}

func TestUDPRepliesFromTheWrongAddressAreFound(t *testing.T) {
	each(t, []site.Mode{site.DSR, site.GUE}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		const port = 5000
		d, server, vip := doctorRun{rig: r, flags: []string{"--timeout", "2s"}}.withClient(), r.Backends[0], r.at(r.VIP, port).String()
		r.config.Services = map[string]site.Keys{"plain": {"listen": vip, "protocol": "udp", "mode": string(r.Mode), "pool": site.Pool}}
		stop := r.servePlainUDP(server.Host, fmt.Sprint(":", port))
		wrong := "answers datagrams for " + vip + " from " + r.at(server.Addrs, port).String()
		d.expect(wrong)

		r.pool()["health"] = site.Keys{"type": "path", "send": "x", "interval": "200ms", "fall": 1, "rise": 1}
		r.start()
		d.expect(wrong)
		r.awaitStatus("a failed check", func(admin.Status) bool {
			return strings.Contains(r.command("status"), "from another address than the VIP")
		})

		stop()
		stop = r.servePlainUDP(server.Host, r.at(server.Addrs, port).String())
		d.expect("holds the VIP, but refuses datagrams")
		stop()
		r.servePlainUDP(server.Host, vip)
		r.pool()["health"] = site.Keys{"type": "path", "send": "x", "interval": "500ms", "fall": 20, "rise": 1}
		r.reload()
		r.awaitStatus("readiness", func(s admin.Status) bool { return s.Node.State == admin.Serving })
		d.expect()
	})
}

func TestDoctorPassesADirectGatewayThatForwards(t *testing.T) {
	d := newDualStackDoctorRun(t, site.Options{Mode: site.DSR, Backends: 1})
	d.check(d.Backends[0].Route(site.AnyNet, d.Balancer.Addrs))
	d.check(d.Balancer.EnableForwarding())
	d.check(d.Balancer.Sysctl("net.ipv4.conf.all.accept_local=1"))
	d.flags = []string{"--timeout", "10s"}
	expectText(t, d.expect(), "ok clients: over IPv4", "ok clients: over IPv6")
	d.start()
	d.check(d.requestOnce())
	d.expect()
	d.command("block", d.Client.Addrs[site.IPv4].String())
	d.withClient().expect("the client 198.51.100.2 is blocked")
}
