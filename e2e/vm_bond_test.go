//go:build vm

package e2e

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func TestCardsBondMembersFailLeaveAndRejoin(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		mode          string
		vlan, offload bool
	}{
		{"active-backup", false, false}, {"active-backup", true, true},
		{"802.3ad", true, false}, {"balance-xor", false, false}, {"balance-xor", true, true},
	} {
		name, mode, inUse := c.mode, "zero-copy", 2
		if c.mode == "active-backup" {
			inUse = 1
		}
		if c.vlan {
			name += "/vlan"
		}
		if c.offload {
			name, mode = name+"/offload", "copy"
		}
		t.Run(name, func(t *testing.T) {
			r := newCardRig(t, site.NAT, site.DSR)
			r.bond(c.mode, igbCables)
			if c.vlan {
				r.moveToVLAN(c.mode != "active-backup")
			}
			if c.offload {
				r.config.Dataplane["offload"] = true
			}
			r.startWithoutPolling()
			lost := r.awaitBondMembers(2, inUse)[0]
			r.awaitService(mode)
			r.expectTransfers()
			for _, r.family = range site.Families { // the nat backend's answers go back to the kernel
				r.identify(r.at(r.Backends[1].Addrs, backend.HTTPPort))
			}
			if inUse > 1 {
				r.expectFlowsSpread()
			}
			expectUnbroken := r.openBusyConns(12, r.allVIPs(backend.EchoPort)...)
			cut := func() { r.check(r.far.SetDown(lost + "-far")) } // an emulated cable has no carrier to lose
			restore := func() { r.check(r.far.SetUp(lost + "-far")) }

			cut()
			r.check(r.Balancer.SetDown(lost))
			r.awaitBondMembers(2, 1)
			expectUnbroken()
			r.check(r.Balancer.SetUp(lost))
			restore()
			r.awaitBondMembers(2, inUse)
			expectUnbroken()

			cut()
			r.ip(r.Balancer.Host, "link set dev "+lost+" nomaster")
			r.awaitBondMembers(1, 1)
			expectUnbroken()
			r.check(r.Balancer.WithLink(lost, func(link netlink.Link) error {
				if xdp := link.Attrs().Xdp; xdp != nil && xdp.Attached {
					t.Error("a card that has left the bond still has the program")
				}
				return nil
			}))

			// The member carries traffic before fwd can know of it.
			r.whileStopped(func() {
				r.enslave(r.Balancer.Host, lost, site.FirstLink)
				restore()
				r.awaitUp(r.Balancer.Host, lost)
			})
			r.awaitBondMembers(2, inUse)
			r.awaitService(mode)
			expectUnbroken()
			r.expectTransfers()
		})
	}
}

// Silent connections that have no flow depend on the earlier owners, and the route depends on BFD.
func TestCardsBondKeepsUntrackedConnectionsAndBFD(t *testing.T) {
	r := newCardRig(t, site.DSR)
	r.bond("802.3ad", igbCables)
	r.trackOnChange(outlastsTheTest)
	r.Offload, r.config.Dataplane["offload"], r.config.Extra = true, true, site.Keys{}
	node := &site.Member{Node: r.Balancer, Fwd: r.fwd}
	router := &fleetRig{fleetNetwork: fleetNetwork{&site.Fleet{Site: r.Site, Members: []*site.Member{node}}},
		t: t, families: site.Families, configs: map[*site.Member]site.Config{node: r.config}}
	bfdRouters["BIRD"](router)
	router.bgp(node)["bfd"], router.bgp(node)["hold_time"], router.bgp(node)["withdraw_wait"] = site.Keys{"multiplier": 25}, "1h", "0s"
	r.startWithoutPolling()
	used := r.awaitBondMembers(2, 2)[0]
	router.awaitRoutes(node)
	router.awaitBFDStates(node, admin.BFDUp, admin.BFDUp)
	r.awaitService("copy")
	var untracked, silent []*backend.Flow
	for _, r.family = range site.Families {
		untracked, silent = append(untracked, r.openMany("tcp", 3)...), append(silent, r.openMany("tcp", 6)...)
	}
	lostRoute := router.watchRoutes()
	setCable := func(card string, set func(*lab.Host, string) error) {
		r.check(errors.Join(set(r.far, card+"-far"), set(r.Balancer.Host, card)))
	}

	setCable(used, (*lab.Host).SetDown)
	r.awaitBondMembers(2, 1)
	r.expectAlive(untracked...)
	r.awaitInXDP(untracked[0])
	added, err := r.AddBackend()
	r.check(err)
	for _, address := range added.Addrs {
		r.command("pool", "add", string(site.DSR), address.String(), "--weight=9")
	}
	router.awaitBFDStates(node, admin.BFDUp, admin.BFDUp)
	if lostRoute() {
		t.Error("the router lost a route together with one member")
	}

	r.ip(r.Balancer.Host, "link set dev "+used+" nomaster") // which binds all sockets anew
	left := r.awaitBondMembers(1, 1)[0]
	router.awaitRoutes(node)
	r.awaitService("copy")
	setCable(left, (*lab.Host).SetDown)
	router.awaitRoutes()
	setCable(left, (*lab.Host).SetUp)
	router.awaitRoutes(node)
	r.awaitService("copy")
	r.expectAlive(silent...)
}

// moveToVLAN has the bond carry the site's network with a tag.
func (r *cardRig) moveToVLAN(farIsBond bool) {
	r.t.Helper()
	farEnds := []string{"card0-far", "card1-far"}
	if farIsBond {
		farEnds = []string{farEnd}
	}
	for _, end := range farEnds {
		r.ip(r.far, "link set dev "+end+" nomaster")
		r.bridge(r.far, r.addVLAN(r.far, end, 10))
	}
	r.ip(r.Balancer.Host, "address flush dev "+r.link)
	r.link = r.addVLAN(r.Balancer.Host, r.link, 10)
	r.configureBalancer(r.link)
	r.config.Dataplane["interfaces"] = r.link
}

// expectFlowsSpread checks that flows spread over the bond's members, and that
// each keeps to one member, also as it enters the cache. It uses the first VIP,
// whose only backend replies directly to the client.
func (r *cardRig) expectFlowsSpread() {
	r.t.Helper()
	const echoes = 40
	received := func(member int) int { return int(r.linkStatistics(r.far, r.cards[member]+"-far").RxPackets) }
	var flows [2]int
	for min(flows[0], flows[1]) < 2 {
		flow, before := r.open("udp", r.allVIPs(backend.EchoPort)[0]), [2]int{received(0), received(1)}
		for range echoes {
			r.expectAlive(flow)
		}
		sent := []int{received(0) - before[0], received(1) - before[1]}
		if slices.Max(sent) < echoes || slices.Min(sent) >= echoes {
			r.t.Fatalf("of a flow's %d datagrams, the members sent %v", echoes, sent)
		}
		flows[slices.Index(sent, slices.Max(sent))]++
		if flows[0]+flows[1] > 40 {
			r.t.Fatalf("the members carry %v flows", flows)
		}
	}
}

func TestCardsBondOtherModesWorkOrAreRefused(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	r.ip(r.Balancer.Host, "link add lab7 type bond mode balance-alb")
	r.config.Dataplane["interfaces"] = "lab7"
	expectText(t, r.expectStartFails(), "balance-alb", "use active-backup")

	r.bond("balance-rr", igbCables)
	r.config.Dataplane["interfaces"] = "card0"
	expectOneLine(t, r.expectStartFails(), "card0 belongs to lab0", "list lab0")

	r.moveToVLAN(true)
	r.startWithoutPolling()
	expectText(t, r.awaitService("generic").Fallback, "use mode active-backup, 802.3ad or balance-xor")
	r.expectTransfers()
}

// With generic XDP the release served a bond itself, and not its members.
func TestCardsBondSurvivesUpgradeFromRelease(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	r.bond("active-backup", igbCables)
	r.config.Dataplane["xdp_mode"], r.fwd.Binary = "generic", releasedBinary(t)
	r.startWithoutPolling()
	r.awaitService("generic")
	expectUnbroken := r.openBusyConns(4, r.allVIPs(backend.EchoPort)...)
	r.upgradeFromRelease()
	r.awaitBondMembers(2, 1)
	expectUnbroken()
	r.expectTransfers()
}

func TestCardsREADMEExampleRunsZeroCopyOnABond(t *testing.T) {
	readme, err := os.ReadFile("/README.md")
	r := &cardRig{rig: newRig(t, site.Options{Mode: site.FullNAT, Backends: 2}, site.IPv4), link: "bond0"}
	r.check(err)
	r.far = r.unplugBalancer()
	r.bond("802.3ad", igbCables)

	_, example, _ := strings.Cut(string(readme), "```yaml\n")
	example, _, _ = strings.Cut(example, "```")
	r.check(r.fwd.WriteFile([]byte(strings.Replace(example, "[eth0]", "[bond0]", 1))))
	r.fwd.Socket = config.DefaultSocket
	expectText(t, r.command("doctor", "-c", r.fwd.ConfigFile), "bond0 (card0: driver igb", "runs in zero-copy mode")
	r.check(r.fwd.Start(t.Context()))
	r.awaitBondMembers(2, 2)
	r.awaitMode("zero-copy")

	// A check that began while the bond was negotiating may yet fail, so both must have passed one.
	r.awaitStatus("healthy backends", func(s admin.Status) bool {
		unproven := func(b admin.Backend) bool { return b.LastCheck == nil || !b.LastCheck.OK }
		return s.Pools[0].ServingCount() == 2 && !slices.ContainsFunc(s.Pools[0].Backends, unproven)
	})
	web := r.at(r.OnLinkVIP, backend.HTTPPort)
	r.transfer(web, megabyte)
	served, err := r.client.CountByBackend(t.Context(), web, 30)
	r.check(err)
	if len(served) != 2 {
		t.Errorf("the backends served %v", served)
	}
	expectText(t, r.command("status"), "bond0 up, zero-copy mode, 4 queues, card0 in use, card1 in use")
	r.expectNoDrops()
}
