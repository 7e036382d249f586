package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// bareHost is the pool's only backend: a server on a host that `fwd backend` has not prepared.
type bareHost struct {
	site.Node
	r        *rig
	stateDir string
}

func (r *rig) addBareHost() bareHost {
	r.t.Helper()
	labtest.RequireProgram(r.t, "ip")
	labtest.RequireProgram(r.t, "tc")
	segment, subnet := r.Servers, site.ServerNet
	if r.Mode.Tunnel() {
		segment, subnet = r.Far, site.FarNet
	}
	node, err := r.AddNode("newcomer", segment, subnet, 50)
	r.check(err)
	r.check(node.Route(site.AnyNet, subnet.Host(site.RouterNumber)))
	r.check(node.Sysctl("net.ipv4.conf.all.rp_filter=1"))
	r.startServer(node.Host)
	r.pool()["backends"] = node.Addrs.Strings(r.family)
	return bareHost{node, r, r.t.TempDir()}
}

// flags prepare the host for a VIP and, in a tunnel mode, for one balancer or network.
func (n bareHost) flags(vip site.Addrs, balancer string) []string {
	flags := []string{"--mode", string(n.r.Mode), "--vip", vip[n.r.family].String()}
	if n.r.Mode.Tunnel() {
		flags = append(flags, "--decap", "bpf", "--balancer", balancer)
	}
	return flags
}

func (n bareHost) defaultFlags(vip site.Addrs) []string {
	return n.flags(vip, n.r.TunnelSource()[n.r.family].String())
}

func (n bareHost) arguments(flags []string) []string {
	return slices.Concat([]string{"backend", "--state-dir", n.stateDir}, flags)
}

func (n bareHost) fwdBackend(flags ...string) string {
	n.r.t.Helper()
	return n.r.run(n.Host, binary, n.arguments(flags)...)
}

// state is all that `fwd backend` may change.
func (n bareHost) state() string {
	n.r.t.Helper()
	records, err := os.ReadDir(n.stateDir)
	n.r.check(err)
	return fmt.Sprintln(records) + n.r.runListing(n.Host, "sh", "-ec", `ip -brief address; tc qdisc; tc filter show dev "$0" ingress
		cd /proc/sys/net/ipv4/conf; grep . */rp_filter */arp_ignore */arp_announce`, site.FirstLink)
}

func (n bareHost) expectState(want, after string) {
	n.r.t.Helper()
	if got := n.state(); got != want {
		n.r.t.Fatalf("after %s the host is:\n%s\nwant:\n%s", after, got, want)
	}
}

func (n bareHost) expectUnreachable(why string) {
	n.r.t.Helper()
	if n.r.tryUDPEcho() == nil {
		n.r.t.Fatalf("the backend answers %s", why)
	}
}

func TestBackendCommandPrintsAppliesAndUndoes(t *testing.T) {
	each(t, []site.Mode{site.DSR, site.IPIP, site.GRE, site.GUE}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		n := r.addBareHost()
		r.start()
		found, flags := n.state(), n.defaultFlags(r.VIP)

		expectText(t, n.fwdBackend(append(flags, "--dry-run")...), "ip address add "+r.VIP[r.family].String())
		n.expectState(found, "--dry-run")
		n.expectUnreachable("before it is prepared")

		expectText(t, n.fwdBackend(flags...), "add address "+r.VIP[r.family].String())
		r.transfer(r.web(), megabyte)
		prepared := n.state()
		expectOneLine(t, n.fwdBackend(flags...), "Nothing to change")
		expectText(t, n.fwdBackend("--undo", "--dry-run"), "ip address del")
		n.expectState(prepared, "a repeat and --undo --dry-run")

		// What two VIPs share stays for the one that is left.
		n.fwdBackend(n.defaultFlags(r.OnLinkVIP)...)
		n.fwdBackend(append(flags, "--undo")...)
		r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
		n.expectUnreachable("on a VIP that was taken back")

		n.fwdBackend("--undo")
		n.expectState(found, "--undo")
		expectOneLine(t, n.fwdBackend("--undo"), "Nothing to take back")
	})
}

// runSetupScript runs a script that adds the VIP. Unlike `fwd backend`, ip returns
// before an IPv6 address takes packets.
func (r *rig) runSetupScript(host *lab.Host, script string) {
	r.t.Helper()
	r.run(host, "sh", "-ec", script)
	labtest.Eventually(r.t, func() error {
		route, err := host.Run(exec.CommandContext(r.boundedContext(), "ip", "route", "get", r.VIP[r.family].String()))
		if err == nil && !strings.HasPrefix(route, "local") {
			err = fmt.Errorf("the VIP is not local yet: %s", route)
		}
		return err
	})
}

func TestBackendCommandDryRunScriptIsEquivalent(t *testing.T) {
	labtest.RequireProgram(t, "sysctl")
	each(t, []site.Mode{site.DSR}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		n := r.addBareHost()
		r.start()
		found, flags := n.state(), n.defaultFlags(r.VIP)
		script := n.fwdBackend(append(flags, "--dry-run")...)
		n.fwdBackend(flags...)
		r.run(n.Host, "sh", "-ec", n.fwdBackend("--undo", "--dry-run"))
		n.fwdBackend("--undo") // only its state file is left
		n.expectState(found, "the printed undo")

		r.runSetupScript(n.Host, script)
		r.identify(r.web())
		expectOneLine(r.t, n.fwdBackend(flags...), "Nothing to change")
	})
}

func TestDecapsulatorAcceptsOnlyListedBalancers(t *testing.T) {
	each(t, site.TunnelModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		n := r.addBareHost()
		r.start()
		n.fwdBackend(n.flags(r.VIP, site.ServerNet[r.family].String())...)
		r.identify(r.web())
		n.fwdBackend(n.flags(r.VIP, r.TunnelSource()[r.family].Next().String())...)
		n.expectUnreachable("a balancer that is not listed")
		n.fwdBackend(n.defaultFlags(r.OnLinkVIP)...)
		n.expectUnreachable("a balancer that is listed for another VIP")
		n.fwdBackend(n.defaultFlags(r.VIP)...)
		r.identify(r.web())
	})
}

func TestBackendCommandRefusesBadArguments(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.GUE, Backends: 1}, site.IPv4)
	n := r.addBareHost()
	r.check(n.Sysctl("net.ipv6.conf.lo.disable_ipv6=1"))
	found := n.state()
	for line, want := range map[string]string{
		"--vip 192.0.2.10":                                   "--mode is required",
		"--mode nat --vip 192.0.2.10":                        "needs no preparing",
		"--mode dsr --vip 192.0.2.10:80":                     "without a port",
		"--mode dsr --vip 10.0.2.50":                         "is an address of lab0",
		"--mode dsr --vip 192.0.2.10 --interface lab9":       `--interface "lab9"`,
		"--mode gre --vip 192.0.2.10 --decap bpf":            "add --balancer",
		"--mode gre --vip 192.0.2.10 --balancer 10.0.0.2/24": "10.0.0.0/24 for the network",
		"--mode gre --vip 192.0.2.10 --gue-port 7 --dry-run": "only for mode gue",
		"--undo --vip=":                                      "--vip is empty",
		// This one fails at its last step, and must take the others back.
		"--mode gue --vip 192.0.2.10,2001:db8:100::a --decap bpf --balancer 10.0.0.2": "nothing was changed",
	} {
		output, err := n.Run(exec.CommandContext(r.boundedContext(), binary, n.arguments(strings.Fields(line))...))
		if exitCode(t, err) == 0 || !strings.Contains(output, want) {
			t.Errorf("%s: %v, want a refusal with %q:\n%s", line, err, want, output)
		}
		n.expectState(found, line)
	}
}
