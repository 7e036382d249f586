//go:build vm

package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// newVirtioRig is a one-armed site whose balancer has a virtio card.
func newVirtioRig(t *testing.T, mode site.Mode) *rig {
	r := newRig(t, site.Options{Mode: mode, Backends: 1}, site.IPv4)
	r.config = r.Config(site.Families...)
	r.useDefaultOffload()
	far := r.unplugBalancer()
	r.connectCable(virtioCables, far)
	r.bridge(far, farEnd)
	r.configureBalancer(site.FirstLink)
	r.config.Dataplane["xdp_mode"] = "native"
	return r
}

func TestVMVirtio(t *testing.T) {
	t.Parallel()
	for _, mode := range []site.Mode{site.NAT, site.FullNAT, site.DSR} {
		t.Run(string(mode), func(t *testing.T) {
			r := newVirtioRig(t, mode)
			r.config.Dataplane["offload"] = false
			r.startWithoutPolling()
			r.expectService()
			r.check(r.fwd.Stop())

			r.useDefaultOffload() // this card has only copy mode
			r.startWithoutPolling()
			r.expectOffload()
			r.expectService()
		})
	}
}

// The oldest verifier must accept the whole XDP program. The cookies are the workers', since an
// emulated cable cannot be relied on to carry a flood.
func TestVMOnChangeAndCookies(t *testing.T) {
	r := newVirtioRig(t, site.DSR)
	r.trackOnChange(outlastsTheTest)
	proxied := r.Service("tcp", backend.OtherEchoPort, site.Families...)
	proxied["mode"], proxied["syn_proxy"] = "fullnat", "on"
	r.config.Services["proxied"], r.config.Dataplane["snat"] = proxied, r.SNAT.Strings(site.Families...)
	r.startWithoutPolling()
	for _, r.family = range site.Families {
		flows := []*backend.Flow{r.open("tcp", r.echo()), r.open("udp", r.echo())}
		r.whileStopped(func() { r.expectAlive(flows...) })
		r.expectAlive(r.open("tcp", r.at(r.VIP, backend.OtherEchoPort)))
	}
	if s := r.status(); !s.Interfaces[0].Offload || s.Events["syn_cookies_accepted"] != 2 || r.serviceStatus("tcp-echo").FlowsTotal != 0 {
		t.Errorf("the interface is %+v, after %v", s.Interfaces[0], s.Events)
	}
}

// expectOffload keeps a flow of each kind busy until the cache holds them all.
// It counts entries, so it must come before other traffic.
func (r *rig) expectOffload() {
	r.t.Helper()
	var flows []*backend.Flow
	for _, r.family = range site.Families {
		for _, protocol := range protocols {
			flows = append(flows, r.open(protocol, r.echo()))
		}
	}
	want := len(flows)
	if !r.Mode.Direct() {
		want *= 2 // an entry for each direction
	}
	labtest.Eventually(r.t, func() error {
		for range 30 {
			r.expectAlive(flows...)
		}
		if got := r.status().Flows.OffloadEntries; got < want {
			return fmt.Errorf("the cache has %d entries, want %d", got, want)
		}
		return nil
	})
	// A stopped fwd forwards nothing itself.
	r.check(r.fwd.Signal(syscall.SIGSTOP))
	defer func() { r.check(r.fwd.Signal(syscall.SIGCONT)) }()
	r.expectAlive(flows...)
}

// Before Linux 6.3 fwd cannot learn whether a veth's peer takes XDP frames.
func TestVMOffloadIsDisabledOnVeth(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT, TwoArmed: true, Backends: 1}, site.IPv4)
	r.config = r.Config(site.Families...)
	r.config.Dataplane["offload"] = true
	r.startWithoutPolling()
	r.expectService()
	awaitOutput(t, r.fwd, "forwarding without offload", "before Linux 6.3")
}

// Before Linux 6.6 the guard is a tc filter, which outlives its process.
func TestVMGuardPreventsKernelResets(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, site.IPv4)
	tc := func() (kinds string) {
		r.check(r.Balancer.WithLink(site.FirstLink, func(link netlink.Link) error {
			qdiscs, err := netlink.QdiscList(link)
			for _, qdisc := range qdiscs {
				kinds += qdisc.Type() + "\n"
			}
			return err
		}))
		return kinds
	}
	before := tc()
	r.startWithoutPolling()
	expectUnbroken := r.openBusyConns(4, r.echo())
	r.upgrade()
	own := lab.Port{Host: r.Balancer.Host, Name: site.FirstLink}
	r.check(own.AcceptXDPFrames(true))
	r.awaitStatus("frames that got past XDP", func(s admin.Status) bool { return s.Drops["bypassed_xdp"] > 0 })
	r.check(own.AcceptXDPFrames(false))
	expectUnbroken()

	r.check(r.fwd.Stop())
	afterStop := tc()
	r.startWithoutPolling()
	r.kill()
	expectText(t, tc(), "clsact")
	r.command("cleanup", "-c", r.fwd.ConfigFile)
	if afterCleanup := tc(); afterStop != before || afterCleanup != before {
		t.Errorf("the qdiscs were\n%safter a stop\n%sand after a cleanup\n%s", before, afterStop, afterCleanup)
	}
}

// Before Linux 6.6 the sockets cannot take what GRO has merged.
func TestVMBridgeNeedsGROOff(t *testing.T) {
	r := newVirtioRig(t, site.FullNAT)
	r.config.Dataplane["interfaces"], r.config.Dataplane["xdp_mode"] = r.stackInterface("bridge"), "auto"
	refusal := r.expectStartFails()
	expectOneLine(t, refusal, "ethtool -K lab0 gro off")
	r.runQuotedCommands(refusal)
	defer r.ethtool(r.Balancer.Host, "-K lab0 gro on")
	r.startWithoutPolling()
	r.expectService()
}

func TestVMBondLosesAMember(t *testing.T) {
	r := newCardRig(t, site.NAT, site.DSR)
	r.bond("active-backup", virtioCables)
	r.startWithoutPolling()
	r.awaitService("copy")
	expectUnbroken := r.openBusyConns(8, r.allVIPs(backend.EchoPort)...)
	r.check(r.Balancer.SetDown(r.awaitBondMembers(2, 1)[0]))
	expectUnbroken()
	r.expectTransfers()
	r.identify(r.at(r.Backends[1].Addrs, backend.HTTPPort)) // the nat backend's answers go back to the kernel
}

func TestVMJumboMTUIsRefused(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR, Backends: 1}, site.IPv4)
	r.setMTU(r.Balancer.Host, site.FirstLink, 9000)
	r.setMTU(r.Balancer.Port.Host, r.Balancer.Port.Name, 9000)
	expectText(t, r.expectStartFails(), site.FirstLink, "Linux 6.6 or later", "lower the MTU")
}
