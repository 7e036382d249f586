package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func hasConflict(s admin.Status) bool {
	return slices.ContainsFunc(s.Node.Reasons, func(r admin.Reason) bool { return r.Code == "address_in_use" })
}

func (r *rig) holds(addrs site.Addrs) bool {
	return strings.Contains(r.runListing(r.Balancer.Host, "ip", "-oneline", "address"), " "+addrs.HostPrefixes()[r.family].String())
}

func (r *rig) addSquatter(number byte) (node site.Node, inUse string) {
	r.t.Helper()
	node, err := r.AddNode(fmt.Sprint("squatter-", number), r.Servers, site.ServerNet, number)
	r.check(err)
	return node, fmt.Sprintf("%s is in use by %s", node.Addrs[r.family], r.macOf(node.Host))
}

func TestAVIPInUseIsTakenOnlyOnceItIsFree(t *testing.T) {
	each(t, []site.Mode{site.FullNAT, site.DSR}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		squatter, inUse := r.addSquatter(100)
		d := doctorRun{rig: r}.withClient()
		d.expect("fault addresses: the address " + inUse)
		r.start()
		r.check(r.requestOnce()) // at the other VIP
		awaitOutput(t, r.fwd.Process, inUse)
		r.upgrade()
		r.awaitStatus("the conflict", hasConflict)
		expectText(t, r.command("status"), inUse)
		if r.holds(r.OnLinkVIP) {
			t.Fatal("fwd took the address")
		}

		r.ip(squatter.Host, "address flush dev lab0")
		r.awaitStatus("the address", func(s admin.Status) bool { return s.Node.State == admin.Serving })
		r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
	})
}

func TestAnSNATAddressInUseIsUsedOnlyOnceItIsFree(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		squatter, _ := r.addSquatter(60)
		r.config.Dataplane["snat"] = slices.Concat(squatter.Addrs.Strings(r.family), r.SNAT.Strings(r.family))
		r.start()
		r.awaitStatus("the conflict", func(s admin.Status) bool { return hasConflict(s) && s.Node.Ready })
		if from := r.identify(r.web()).Client.Addr(); from != r.SNAT[r.family] {
			t.Fatalf("the backend saw %s", from)
		}

		r.config.Dataplane["snat"] = squatter.Addrs.Strings(r.family)
		r.reload()
		r.awaitStatus("a failing service", func(s admin.Status) bool { return hasConflict(s) && !s.Node.Ready })
		r.ip(squatter.Host, "address flush dev lab0")
		r.awaitStatus("the address", func(s admin.Status) bool { return s.Node.State == admin.Serving })
		if from := r.identify(r.web()).Client.Addr(); from != squatter.Addrs[r.family] {
			t.Fatalf("the backend saw %s", from)
		}
	})
}

func TestAnAddressInUseIsTakenOnRequest(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		_, inUse := r.addSquatter(100)
		r.start()
		awaitOutput(t, r.fwd.Process, "set dataplane.take_addresses_in_use")
		r.config.Dataplane["take_addresses_in_use"] = true
		for _, apply := range []func(){r.reload, r.stopAndStart} {
			apply()
			r.awaitStatus("the address", func(s admin.Status) bool { return s.Node.State == admin.Serving })
			awaitOutput(t, r.fwd, "sharing an address", inUse)
			if !r.holds(r.OnLinkVIP) {
				t.Fatal("fwd did not take the address")
			}
		}
		all, _ := doctorRun{rig: r}.findings()
		expectText(t, all, "note addresses: the address "+inUse)
	})
}

func TestTheGatewaysAddressIsNeverTaken(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		inUse := fmt.Sprintf("%s is in use by %s on lab0, this host's gateway", r.Router.Addrs[r.family], r.macOf(r.Router.Host))
		r.config.Dataplane["snat"] = r.Router.Addrs.Strings(r.family)
		doctorRun{rig: r}.expect(inUse)
		r.check(r.fwd.WriteConfig(r.config))
		r.check(r.fwd.Launch())
		awaitOutput(t, r.fwd.Process, inUse)
		awaitOutput(t, r.fwd.Process, "not ready")
		r.awaitStatus("a failing service", func(s admin.Status) bool { return hasConflict(s) && !s.Node.Ready })
		if r.holds(r.Router.Addrs) {
			t.Fatal("fwd took the address")
		}

		r.config.Dataplane["snat"] = r.SNAT.Strings(r.family)
		r.reload()
		flow := r.open("tcp", r.echo())
		squatter, inUse := r.addSquatter(60)
		r.config.Dataplane["snat"] = squatter.Addrs.Strings(r.family)
		r.expectReloadFails(inUse)
		r.expectAlive(flow)
	})
}

func TestAHeldAddressIsKeptThoughInUse(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, site.IPv4)
	r.start()
	r.kill()
	_, inUse := r.addSquatter(100)
	r.start()
	r.awaitStatus("the conflict", func(s admin.Status) bool { return hasConflict(s) && s.Node.Ready })
	expectText(t, r.command("status"), inUse)
	if !r.holds(r.OnLinkVIP) {
		t.Error("fwd gave the address up")
	}
}

func TestRightfulHoldersRaiseNoAlarm(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	addBalancer := func(d *doctorRun) site.Node {
		node, _ := d.addSquatter(4)
		prefixes := slices.Concat(new(d.VIP.HostPrefixes())[:], new(d.OnLinkVIP.HostPrefixes())[:])
		d.check(node.AddAddress(site.FirstLink, prefixes...))
		return node
	}
	for name, setUp := range map[string]func(*doctorRun){
		"dsr backend": func(d *doctorRun) {
			d.check(d.Backends[0].Sysctl("net.ipv4.conf.all.arp_ignore=0"))
			d.check(d.Backends[0].AddAddress(site.FirstLink, d.OnLinkVIP.HostPrefixes()[site.IPv6]))
		},
		"peer": func(d *doctorRun) {
			peers := addBalancer(d).Addrs.Strings(site.IPv4)
			d.config.Extra = site.Keys{"fleet": site.Keys{"listen": d.Balancer.Addrs[site.IPv4].String(), "peers": peers, "key": strings.Repeat("5a", 32), "catch_up_timeout": "1s"}}
		},
		"anycast": func(d *doctorRun) {
			addBalancer(d)
			d.config.Extra = site.Keys{"bgp": site.Keys{"asn": site.FleetASN, "peers": []site.Keys{{"address": d.Router.Addrs[site.IPv4].String(), "asn": site.RouterASN}}}}
		},
		"standby": func(d *doctorRun) { addBalancer(d); d.config.Dataplane["manage_addresses"] = false },
		"proxy": func(d *doctorRun) {
			d.ip(d.Router.Host, "route add local 10.0.0.64/26 dev lo") // it answers for all of these
			d.check(d.Router.Sysctl("net.ipv6.conf.all.proxy_ndp=1", "net.ipv6.conf.lab0.proxy_ndp=1", "net.ipv6.neigh.lab0.proxy_delay=0"))
			d.ip(d.Router.Host, "-6 neighbour add proxy "+d.OnLinkVIP[site.IPv6].String()+" dev lab0")
		},
		"proxy on a small subnet": func(d *doctorRun) {
			d.ip(d.Balancer.Host, "address add 10.99.0.2/28 dev lab0")
			d.ip(d.Router.Host, "route add local 10.99.0.0/28 dev lo")
			d.config.Dataplane["snat"] = []string{"10.99.0.5"}
		},
		"predecessor": func(d *doctorRun) { d.start(); d.upgrade(); d.kill() },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDualStackDoctorRun(t, site.Options{Mode: site.DSR, Backends: 1})
			d.config, d.flags = d.Config(site.Families...), []string{"--timeout", "400ms"}
			setUp(&d)
			all, _ := d.findings()
			d.start()
			if said := all + d.fwd.Output(); strings.Contains(said, "in use") || hasConflict(d.status()) {
				t.Errorf("a false alarm:\n%s", said)
			}
			for _, d.family = range site.Families {
				if d.holds(d.OnLinkVIP) == (name == "standby") {
					t.Errorf("the %s VIP is wrongly held, or not held", d.family)
				}
			}
		})
	}
}
