package e2e

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestAddedQueuesAreServed(t *testing.T) {
	each(t, []site.Mode{site.NAT, site.DSR}, site.Options{Queues: 8}, func(t *testing.T, r *rig) {
		port := r.Balancer.Port
		r.ethtool(port.Host, "-L "+port.Name+" tx 4")
		r.ethtool(r.Balancer.Host, "-L lab0 rx 4 tx 4")
		r.start()
		expectUnbroken := r.openBusyConns(16, r.echo())

		r.ethtool(r.Balancer.Host, "-L lab0 rx 8 tx 8")
		r.ethtool(port.Host, "-L "+port.Name+" tx 8")
		r.awaitInterface("8 queues", func(link admin.Interface) bool { return link.Queues == 8 })
		expectUnbroken()
		r.expectAlive(r.openMany("udp", 40)...)
		var served []int
		for _, worker := range r.status().Workers {
			served = append(served, worker.Queues...)
		}
		slices.Sort(served)
		if !slices.Equal(served, []int{0, 1, 2, 3, 4, 5, 6, 7}) {
			t.Errorf("the workers serve queues %v", served)
		}
	})
}

func TestMTUChangeIsFollowed(t *testing.T) {
	each(t, natModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.start()
		expectUnbroken := r.openBusyConns(4, r.echo())
		for _, mtu := range []int{3000, 9000, 1500} {
			r.setPathMTU(mtu)
			r.transfer(r.web(), megabyte)
			expectUnbroken()
		}
	})
}

func TestDetachedXDPProgramIsReattached(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		r.start()
		expectUnbroken := r.openBusyConns(16, r.echo(), r.at(r.OnLinkVIP, backend.EchoPort))
		for range 3 {
			r.ip(r.Balancer.Host, "link set dev lab0 xdp off")
			expectUnbroken()
		}
		awaitOutput(r.t, r.fwd, "the XDP program was taken off")
	})
}

func TestReplacedXDPProgramResetsNoConnection(t *testing.T) {
	each(t, natModes, site.Options{}, func(_ *testing.T, r *rig) {
		r.start()
		expectUnbroken := r.openBusyConns(8, r.echo())
		own := lab.Port{Host: r.Balancer.Host, Name: site.FirstLink}
		r.check(own.AcceptXDPFrames(true))
		r.awaitNotReady("lab0 already has an XDP program")
		r.awaitStatus("frames that got past XDP", func(s admin.Status) bool {
			err := r.tryUDPEcho()
			return err != nil && s.Drops["bypassed_xdp"] > 0
		})

		r.check(own.AcceptXDPFrames(false))
		r.awaitMode("copy")
		expectUnbroken()
	})
}

func TestRecreatedInterfaceIsReattached(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		r.start()
		expectUnbroken := r.openBusyConns(8, r.echo(), r.at(r.OnLinkVIP, backend.EchoPort))
		r.check(r.Balancer.WithLink(site.FirstLink, netlink.LinkDel))
		r.awaitNotReady("lab0 does not exist")

		port, err := r.Servers.Attach(r.Balancer.Host, site.FirstLink, 1) // too few queues for every worker
		r.check(err)
		r.check(port.AcceptXDPFrames(r.Offload))
		r.configureBalancer(site.FirstLink)
		for _, node := range []site.Node{r.Router, r.Backends[0].Node, r.Backends[1].Node, r.Backends[2].Node} {
			r.ip(node.Host, "neigh flush all") // the balancer has another MAC
		}
		r.awaitInterface("one queue", func(link admin.Interface) bool { return link.Queues == 1 })
		expectUnbroken()
		r.transfer(r.web(), megabyte)

		r.awaitSavedFlows(8)
		r.kill()
		r.start()
		expectUnbroken()
	})
}

// The kernel unbinds the sockets, and the interface comes back looking as it did.
func TestSocketsAreReboundAfterANamespaceMove(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	flow := r.open("tcp", r.echo())
	move := func(from, to *lab.Host) {
		r.check(from.WithLink(site.FirstLink, func(link netlink.Link) error { return netlink.LinkSetNsFd(link, r.namespaceOf(to)) }))
	}
	elsewhere := labtest.Host(t, r.Lab, "elsewhere")
	r.whileStopped(func() {
		move(r.Balancer.Host, elsewhere)
		move(elsewhere, r.Balancer.Host)
		r.configureBalancer(site.FirstLink)
	})
	r.expectAlive(flow)
}

func TestCopiedStateDirDoesNotDisturbARunningInstance(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	expectUnbroken := r.openBusyConns(4, r.echo())
	before := r.hostState()
	second, err := site.NewFwd(r.Lab, r.Balancer.Host, binary)
	r.check(err)
	r.check(os.CopyFS(second.StateDir(), os.DirFS(r.fwd.StateDir())))

	expectOneLine(t, expectStartFails(t, second, r.config), "lab0 is in use by another fwd")
	if _, err := second.Command(t.Context(), "cleanup", "-c", second.ConfigFile); exitCode(t, err) != 1 {
		t.Errorf("fwd cleanup gave %v", err)
	}
	r.expectHostState(before)
	expectUnbroken()
	r.expectNoDrops()
}

func TestUpgradeFromReleaseKeepsConnections(t *testing.T) {
	released := releasedBinary(t)
	each(t, site.AllModes, site.Options{}, func(_ *testing.T, r *rig) {
		r.fwd.Binary = released
		if r.Offload && r.family == site.IPv4 { // the release's default is false
			r.config.Dataplane["offload"] = true
		}
		r.useRoundRobin()
		r.start()
		idle, expectUnbroken, download := r.openTCPAndUDP(), r.openBusyConns(4, r.echo()), r.startDownload()
		r.upgradeFromRelease()
		expectUnbroken()
		r.expectAlive(idle...)
		r.check(download.Finish())
	})
}

// stackInterface puts another interface on top of the balancer's, and moves the addresses there.
func (r *rig) stackInterface(kind string) (name string) {
	r.t.Helper()
	r.ip(r.Balancer.Host, "address flush dev lab0")
	r.ip(r.Balancer.Host, "link add lab3 link lab0 type "+kind)
	if kind == "bridge" {
		r.ip(r.Balancer.Host, "link set lab0 master lab3")
	}
	r.configureBalancer("lab3")
	return "lab3"
}

func TestStackedInterfacesForwardByGenericXDP(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"bridge", "macvlan"} {
		t.Run(kind, func(t *testing.T) {
			eachMode(t, func(t *testing.T, r *rig) {
				r.config.Dataplane["interfaces"] = r.stackInterface(kind)
				if kind == "macvlan" {
					expectOneLine(t, r.expectStartFails(), "lab0 answers ARP", "sysctl -w net/ipv4/conf/lab0/arp_ignore=1")
					r.check(r.Balancer.Sysctl("net.ipv4.conf.lab0.arp_ignore=1"))
				}
				r.start()
				expectText(t, r.awaitMode("generic").Fallback, "a "+kind+" has only generic XDP; move its addresses")
				r.transfer(r.at(r.OnLinkVIP, backend.HTTPPort), megabyte)
				r.expectAlive(r.openMany("udp", 10)...)
			})
		})
	}
}

func TestBridgePortIsRefused(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.stackInterface("bridge")
	expectOneLine(t, r.expectStartFails(), "lab0 belongs to lab3", "list lab3 in dataplane.interfaces")
}

func TestFlowsSpreadOverECMPNextHops(t *testing.T) {
	each(t, []site.Mode{site.IPIP}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		// The router also leads to the backends, by way of the gateway.
		r.check(r.Balancer.SetRoute(site.FarNet[r.family], r.Gateway.Addrs[r.family], r.Router.Addrs[r.family]))
		r.check(r.Router.Sysctl("net.ipv4.conf.all.send_redirects=0"))
		r.start()
		byRouter := func(flow *backend.Flow) bool {
			const echoes = 40
			before := r.linkStatistics(r.Router.Host, site.FirstLink).TxPackets
			for range echoes {
				r.expectAlive(flow)
			}
			// The router sends each datagram to the balancer, and some flows' again to the gateway.
			again := int(r.linkStatistics(r.Router.Host, site.FirstLink).TxPackets-before) - echoes
			if again > echoes/4 && again < echoes {
				t.Fatalf("a flow was split: %d of its %d datagrams went by the router", again, echoes)
			}
			return again >= echoes
		}
		seen := map[bool]int{}
		labtest.Eventually(t, func() error { // both next hops must be resolved first
			flow := r.open("udp", r.echo())
			seen[byRouter(flow)]++
			if min(seen[false], seen[true]) < 3 {
				return fmt.Errorf("flows by the router and by the gateway: %d and %d", seen[true], seen[false])
			}
			return nil
		})
	})
}

func TestOffloadTXFailureIsCounted(t *testing.T) {
	t.Parallel()
	for _, twoArmed := range []bool{false, true} { // by XDP_TX, and by a redirect
		t.Run(fmt.Sprint("two-armed=", twoArmed), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.FullNAT, TwoArmed: twoArmed, Offload: true}, site.IPv4)
			r.start()
			flow := r.open("udp", r.echo())
			r.awaitCached(flow)
			const sent = 25
			r.whileStopped(func() { // so that it cannot take the flow out of the cache
				r.check(r.BalancerPorts[len(r.BalancerPorts)-1].AcceptXDPFrames(false))
				for range sent {
					_, err := flow.Conn.Write([]byte("lost"))
					r.check(err)
				}
			})
			status := r.awaitStatus("the lost frames", func(s admin.Status) bool { return s.Drops["offload_tx_failed"] == sent })
			if len(status.Drops) > 1 {
				t.Errorf("they were counted twice: %v", status.Drops)
			}
		})
	}
}
