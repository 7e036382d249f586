//go:build vm

package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func TestCardsEveryModeSurvivesEveryChange(t *testing.T) {
	t.Parallel()
	for _, card := range []struct {
		name, mode string
		plugIn     func(*cardRig)
	}{
		{"igb", "zero-copy", func(r *cardRig) { r.plugIn(igbCables) }},
		{"virtio", "zero-copy", func(r *cardRig) { r.plugIn(zeroCopyVirtioCables) }},
		{"vmxnet3", "copy", func(r *cardRig) { r.plugIn(vmxnet3Cables) }},
		{"bond", "zero-copy", func(r *cardRig) { r.bond("802.3ad", igbCables) }},
	} {
		for _, setting := range []string{"default", "offload", "busy_poll"} {
			t.Run(card.name+"/"+setting, func(t *testing.T) {
				r, mode := newCardRig(t, site.AllModes...), card.mode
				card.plugIn(r)
				switch setting {
				case "offload":
					r.config.Dataplane["offload"], mode = true, "copy"
				case "busy_poll": // more spinning workers would leave the emulator no time
					r.config.Dataplane["busy_poll"], r.config.Dataplane["cpus"] = true, 3
				}
				r.passThroughEveryChange(mode)
				if offloaded := r.status().Events[packetsOffloaded]; (offloaded > 0) != (mode == "copy") {
					t.Errorf("%d packets were offloaded", offloaded)
				}
			})
		}
	}
}

func (r *cardRig) passThroughEveryChange(mode string) {
	awaitService := func() {
		if len(r.cards) > 1 {
			r.awaitBondMembers(2, 2)
		}
		r.awaitService(mode)
	}
	r.startWithoutPolling()
	awaitService()
	r.expectTransfers()
	step, finish := r.openLongLivedFlows()
	step()

	r.config.Dataplane["neighbor_refresh"] = "4s"
	r.reload()
	step()

	r.upgrade()
	if strings.Contains(r.fwd.Output(), "binds its own sockets") {
		r.t.Error("the upgrade did not inherit the sockets")
	}
	step()

	r.awaitSavedFlows(3 * len(r.allVIPs(0)))
	r.kill()
	r.startWithoutPolling()
	awaitService()
	step()

	for _, card := range r.cards {
		r.check(r.Balancer.SetDown(card))
	}
	r.awaitStatus("the link down", func(s admin.Status) bool { return !s.Interfaces[0].Up && s.NotReady != "" })
	for _, card := range r.cards {
		r.check(r.Balancer.SetUp(card))
	}
	r.configureBalancer(r.link)
	awaitService()
	step()
	finish()
}

// A worker that falls idle wakes the driver as it goes to sleep, so this one is kept busy.
func TestCardsBusyPollTransmitsUnderLoad(t *testing.T) {
	r := newCardRig(t, site.DSR)
	r.plugIn(zeroCopyVirtioCables)
	r.config.Dataplane["busy_poll"], r.config.Dataplane["cpus"] = true, 3
	r.startWithoutPolling()
	r.awaitService("zero-copy")
	noise, flow := r.open("udp", r.echo()), r.open("udp", r.echo())
	defer r.repeat(func() error { _, err := noise.Conn.Write([]byte("noise")); return err })()
	for range 200 {
		r.expectAlive(flow)
	}
}

func TestCardsReconfigurationIsFollowed(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	r.plugIn(igbCables)
	r.startWithoutPolling()
	r.awaitService("zero-copy")
	expectUnbroken := r.openBusyConns(16, r.allVIPs(backend.EchoPort)...)

	r.ethtool(r.Balancer.Host, "-L lab0 combined 8")
	r.awaitInterface("8 queues", func(link admin.Interface) bool { return link.Queues == 8 })
	expectUnbroken()

	r.ethtool(r.Balancer.Host, "-G lab0 rx 512") // which resets the card
	expectUnbroken()

	r.ip(r.Balancer.Host, "link set dev lab0 xdp off")
	awaitOutput(t, r.fwd.Process, "was taken off")
	expectUnbroken()
	r.awaitService("zero-copy")
	r.expectTransfers()
	r.check(r.fwd.Stop())
	r.ethtool(r.Balancer.Host, "-L lab0 combined 4")
}

// An igb refuses a larger MTU while it has a program. A virtio card takes it.
func TestCardsMTUChangeIsFollowed(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	r.plugIn(zeroCopyVirtioCables)
	r.startWithoutPolling()
	r.awaitService("zero-copy")
	expectUnbroken := r.openBusyConns(4, r.allVIPs(backend.EchoPort)...)
	for _, step := range []struct {
		mtu  int
		mode string
	}{{3046, "zero-copy"}, {8000, "copy"}, {1500, "zero-copy"}} {
		r.setPathMTU(step.mtu)
		r.awaitService(step.mode)
		r.expectTransfers()
		expectUnbroken()
	}
}

func TestCardsFallbackReasonIsReported(t *testing.T) {
	t.Parallel()
	expectEverywhere := func(r *cardRig, mode string, parts ...string) string {
		r.t.Helper()
		expectText(r.t, r.driverFinding(), append(parts[1:], "runs in "+mode+" mode")...)
		r.startWithoutPolling()
		link := r.awaitService(mode)
		r.expectTransfers()
		for _, output := range []string{link.Fallback, r.fwd.Output(), r.command("status"), r.driverFinding()} {
			expectText(r.t, output, parts...)
		}
		r.upgrade()
		expectText(r.t, r.awaitMode(mode).Fallback, parts...)
		return link.Fallback
	}
	t.Run("zero-copy", func(t *testing.T) {
		r := newCardRig(t, site.DSR)
		r.plugIn(plainVirtioCables)
		expectEverywhere(r, "copy", "invalid argument", "refuses zero-copy", "iommu_platform=on")
	})
	t.Run("native", func(t *testing.T) {
		r := newCardRig(t, site.DSR)
		r.plugIn(igbCables)
		r.setMTU(r.Balancer.Host, r.link, 9000)
		// The first is the kernel's own reason, which only a start can learn.
		r.runQuotedCommands(expectEverywhere(r, "generic", "RX buffer size is too small", "refuses native XDP", "ip link set dev lab0 mtu 3046"))
		r.awaitService("zero-copy")
		r.expectTransfers()
	})
	t.Run("as asked", func(t *testing.T) {
		r := newCardRig(t, site.DSR)
		r.plugIn(zeroCopyVirtioCables)
		expectText(t, r.driverFinding(), "runs in zero-copy mode")
		r.config.Dataplane["xdp_mode"] = "copy"
		expectText(t, r.driverFinding(), "runs in copy mode")
		r.startWithoutPolling()
		if link := r.awaitService("copy"); link.Fallback != "" {
			t.Errorf("what was asked for is explained: %s", link.Fallback)
		}
		r.expectTransfers()
	})
}

// flood sends datagrams of one flow, slowly enough for the emulated cable.
func (r *cardRig) flood(flow *backend.Flow, datagrams int) {
	r.t.Helper()
	for i := range datagrams {
		_, err := flow.Conn.Write(patterned(i, 64))
		r.check(err)
		if i%16 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
}

func TestCardsOverloadDropsAreCounted(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]cablePool{"igb": igbCables, "virtio": zeroCopyVirtioCables} {
		t.Run(name, func(t *testing.T) {
			r := newCardRig(t, site.DSR)
			r.plugIn(kind)
			r.config.Dataplane["cpus"] = 3
			r.config.Pools["dsr"]["health"] = site.Keys{"type": "path", "send": "x", "interval": "300ms", "timeout": "300ms", "fall": 2}
			r.startWithoutPolling()
			r.awaitService("zero-copy")
			flow, before := r.open("udp", r.echo()), r.status()
			resume := stopThread(t, before.Workers[0].ThreadID)
			r.flood(flow, 7000)
			resume()
			status := r.awaitStatus("the loss", func(s admin.Status) bool { return s.Drops["rx_no_buffer"] > before.Drops["rx_no_buffer"] })
			if b := status.Pools[0].Backends[0]; len(b.Transitions) != len(before.Pools[0].Backends[0].Transitions) {
				t.Errorf("the overload changed a backend's state: %+v", b)
			}
		})
	}
}

// The release has buffers of another size, and waits only five seconds for new sockets.
func TestCardsUpgradeRebinds32Sockets(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	cables := r.reserveCables(igbCables, 3)
	r.connectCableAs(cables[0], r.link, r.far, farEnd)
	r.connectCableAs(cables[1], "spare0", r.Balancer.Host, "spare1")
	r.connectCableAs(cables[2], "spare2", r.far, "unused")
	interfaces := []string{r.link, "spare0", "spare1", "spare2"}
	for _, card := range interfaces {
		r.ethtool(r.Balancer.Host, "-L "+card+" combined 8")
	}
	r.bridge(r.far, farEnd)
	r.configureBalancer(r.link)
	r.config.Dataplane["interfaces"], r.fwd.Binary = interfaces, releasedBinary(t)
	r.startWithoutPolling()
	r.awaitService("zero-copy")
	client := backend.Client{Host: r.Client.Host, Timeout: stallTimeout}
	flows := []*backend.Flow{r.openFrom(client, "tcp", r.allVIPs(backend.EchoPort)[0]), r.openFrom(client, "tcp", r.allVIPs(backend.EchoPort)[1])}

	r.upgradeFromRelease()
	r.awaitService("zero-copy")
	r.expectAlive(flows...)
	r.expectTransfers()

	r.config.Dataplane["cpus"] = []int{2, 3}
	r.check(r.fwd.WriteConfig(r.config))
	r.upgrade()
	if link := r.status().Interfaces[0]; link.Fault != "" {
		t.Errorf("the upgrade ended before the sockets were bound: %+v", link)
	}
	r.expectAlive(flows...)
	if rebinds := strings.Count(r.fwd.Output(), "binds its own sockets"); rebinds != 2 {
		t.Errorf("%d upgrades bound new sockets", rebinds)
	}
	r.check(r.fwd.Stop())
	for _, card := range interfaces {
		r.ethtool(r.Balancer.Host, "-L "+card+" combined 4")
	}
}

// CPUs 2 and 3 are the second NUMA node. Like isolated CPUs, they are outside the affinity that fwd starts with.
func TestCardsIsolatedCPUsUseNUMALocalMemory(t *testing.T) {
	r := newCardRig(t, site.FullNAT)
	r.plugIn(vmxnet3Cables)
	r.config.Dataplane["cpus"], r.config.Dataplane["max_flows"], r.fwd.Wrapper = []int{2, 3}, 200_000, []string{"taskset", "-c", "0,1"}
	r.startWithoutPolling()
	r.awaitService("copy")
	for i, worker := range r.status().Workers {
		if cpus := r.allowedCPUs(worker.ThreadID); len(cpus) != 1 || cpus[0] != 2+i {
			t.Errorf("worker %d runs on CPUs %v", i, cpus)
		}
	}
	mappings, err := os.ReadFile(fmt.Sprintf("/proc/%d/numa_maps", r.fwd.PID()))
	r.check(err)
	buffers := regexp.MustCompile(".*fwd-packets.*").FindAllString(string(mappings), -1)
	if all := strings.Join(buffers, "\n"); len(buffers) != 2 || strings.Contains(all, "N0=") {
		t.Errorf("the packet buffers are not on node 1:\n%s", all)
	}
	// The flow table takes 128 bytes a flow, which is 6,250 pages.
	tablePages := 0
	for _, pages := range regexp.MustCompile(`anon=.* N1=(\d+)`).FindAllStringSubmatch(string(mappings), -1) {
		n, _ := strconv.Atoi(pages[1])
		tablePages += n
	}
	if tablePages < 6000 {
		t.Errorf("the flow table is not on node 1:\n%s", mappings)
	}
}
