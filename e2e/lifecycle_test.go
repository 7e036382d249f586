package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestCleanStopRestoresHostState(t *testing.T) {
	labtest.RequireProgram(t, "ip")
	each(t, site.Modes, site.Options{TwoArmed: true}, func(t *testing.T, r *rig) {
		// This VIP is the operator's, so it must stay.
		r.check(r.Balancer.AddAddress("lo", r.VIP.HostPrefixes()[r.family]))
		before := r.hostState()
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
			r.start()
			r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
			r.reload()
			if slices.Equal(r.hostState(), before) {
				t.Fatal("a running fwd does not show in the host's state")
			}
			r.check(r.fwd.Signal(signal))
			if code := awaitExit(t, r.fwd.Process); code != 0 {
				t.Errorf("exit %d on %s", code, signal)
			}
			r.expectHostState(before)
		}
	})
}

func TestUnmanagedAddressesAreLeftAlone(t *testing.T) {
	labtest.RequireProgram(t, "ip")
	each(t, []site.Mode{site.NAT, site.DSR}, site.Options{}, func(t *testing.T, r *rig) {
		r.config.Dataplane["manage_addresses"] = false
		r.start()
		r.transfer(r.web(), megabyte)
		for _, line := range r.hostState() {
			if strings.Contains(line, r.VIP[r.family].String()) {
				t.Errorf("the host holds the VIP: %s", line)
			}
		}
	})
}

func TestDSRConnectionsSurviveARestart(t *testing.T) {
	each(t, []site.Mode{site.DSR}, site.Options{}, func(_ *testing.T, r *rig) {
		r.start()
		flows := r.openMany("tcp", 10)
		var steps []func() error
		for _, flow := range flows {
			steps = append(steps, flow.Echo)
		}
		for range 3 {
			stop := r.repeat(steps...)
			r.check(r.fwd.Stop())
			r.start()
			stop()
		}
		r.expectAlive(flows...)
	})
}

func TestSecondInstanceLeavesTheFirstAlone(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	first := r.fwd.Process
	expectOneLine(t, r.expectStartFails(), "another fwd", "admin.socket")
	r.fwd.Process = first
	r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
	if pid := r.status().PID; pid != first.PID() {
		t.Errorf("the socket leads to process %d, not %d", pid, first.PID())
	}
}

func TestCapabilitiesSufficeInPlaceOfRoot(t *testing.T) {
	labtest.RequireProgram(t, "setpriv")
	each(t, []site.Mode{site.NAT}, site.Options{}, func(_ *testing.T, r *rig) {
		// The last is for the test: the binary may lie in a private home.
		r.fwd.Wrapper = []string{"setpriv", "--bounding-set=-all,+net_admin,+net_raw,+bpf,+perfmon,+ipc_lock,+dac_read_search"}
		r.start()
		r.transfer(r.at(r.OnLinkVIP, backend.HTTPPort), megabyte)
	})
}

func TestMissingPrivilegesAreNamed(t *testing.T) {
	labtest.RequireProgram(t, "setpriv")
	t.Parallel()
	for missing, dropped := range map[string]string{
		"CAP_NET_ADMIN": "-net_admin", "CAP_NET_RAW": "-net_raw", "CAP_BPF": "-bpf,-sys_admin", "root": "-all,+dac_read_search",
	} {
		t.Run(missing, func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
			r.fwd.Wrapper = []string{"setpriv", "--bounding-set=" + dropped}
			expectOneLine(t, r.expectStartFails(), missing, "root")
		})
	}
}

func TestMissingInterfaceIsNamed(t *testing.T) {
	labtest.RequireProgram(t, "ip")
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	before := r.hostState()
	r.config.Dataplane["interfaces"] = []string{site.FirstLink, "lab9"}
	expectOneLine(t, r.expectStartFails(), "lab9", "dataplane.interfaces")
	r.expectHostState(before)
}

func TestAnotherXDPProgramIsNamedAndKept(t *testing.T) {
	labtest.RequireProgram(t, "ip")
	t.Parallel()
	for name, flags := range map[string]int{"native": unix.XDP_FLAGS_DRV_MODE, "generic": unix.XDP_FLAGS_SKB_MODE} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.NAT, TwoArmed: true}, site.IPv4)
			const xdpPass = 2
			program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
				Type:         ebpf.XDP,
				Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
			})
			r.check(err)
			defer program.Close()
			r.check(r.Balancer.WithLink(site.SecondLink, func(l netlink.Link) error {
				return netlink.LinkSetXdpFdWithFlags(l, program.FD(), flags)
			}))
			before := r.hostState()
			expectOneLine(t, r.expectStartFails(), site.SecondLink, "XDP program", "ip link")
			r.expectHostState(before)
		})
	}
}
