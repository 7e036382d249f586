package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// releasedBinary is the latest release, which make builds from the history.
func releasedBinary(t *testing.T) string {
	t.Helper()
	labtest.RequireProgram(t, os.Getenv("FWD_RELEASED"))
	return os.Getenv("FWD_RELEASED")
}

// upgradeFromRelease replaces a running release by the binary under test.
func (r *rig) upgradeFromRelease() {
	r.t.Helper()
	_, err := r.fwd.Upgrade(r.t.Context(), "--binary", binary)
	r.check(err)
	r.fwd.Binary = binary
}

func (r *rig) ethtool(host *lab.Host, command string) {
	r.t.Helper()
	labtest.RequireProgram(r.t, "ethtool")
	r.run(host, "ethtool", strings.Fields(command)...)
}

func (r *rig) withEthtool(host *lab.Host, f func(*ethtool.Ethtool) error) {
	r.t.Helper()
	r.check(host.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return f(tool)
	}))
}

func (r *rig) namespaceOf(host *lab.Host) int {
	r.t.Helper()
	var handle netns.NsHandle
	r.check(host.Do(func() (err error) {
		handle, err = netns.Get()
		return err
	}))
	r.t.Cleanup(func() { handle.Close() })
	return int(handle)
}

// addressBalancer adds the balancer's addresses in a subnet to an interface,
// unless it has them.
func (r *rig) addressBalancer(name string, subnet site.Subnet) {
	r.t.Helper()
	for family, addr := range subnet.Host(site.BalancerNumber) {
		if err := r.Balancer.AddAddress(name, netip.PrefixFrom(addr, subnet[family].Bits())); !errors.Is(err, unix.EEXIST) {
			r.check(err)
		}
	}
}

// configureBalancer does for a one-armed balancer's interface what a network manager would.
func (r *rig) configureBalancer(name string) {
	r.t.Helper()
	r.check(r.Balancer.SetUp(name))
	r.addressBalancer(name, site.ServerNet)
	r.check(r.Balancer.Route(site.AnyNet, r.Router.Addrs))
	if r.Far != nil {
		r.check(r.Balancer.Route(site.FarNet, r.Gateway.Addrs))
	}
}

// awaitInterface waits until the first interface forwards, and is as wanted.
func (r *rig) awaitInterface(what string, met func(admin.Interface) bool) (link admin.Interface) {
	r.t.Helper()
	r.check(lab.Await(r.t.Context(), stallTimeout, func() error {
		status := r.status()
		link = status.Interfaces[0]
		if status.NotReady != "" || !status.Node.Ready || !met(link) {
			return fmt.Errorf("the status does not show %s: %+v, %+v", what, link, status.Node)
		}
		return nil
	}))
	return link
}

func (r *rig) awaitMode(mode string) admin.Interface {
	r.t.Helper()
	return r.awaitInterface(mode+" mode", func(link admin.Interface) bool { return link.Mode == mode })
}

// awaitNotReady waits until the status and `fwd ready` both give this reason for
// not being ready.
func (r *rig) awaitNotReady(reason string) {
	r.t.Helper()
	r.awaitStatus(reason, func(s admin.Status) bool {
		return strings.Contains(s.NotReady, reason) && strings.Contains(s.Node.Reason, reason) && !s.Node.Ready
	})
	output, err := r.fwd.Command(r.t.Context(), "ready")
	if exitCode(r.t, err) != 1 {
		r.t.Fatalf("fwd ready said %s", output)
	}
	expectText(r.t, output+err.Error(), reason)
}

func (r *rig) linkStatistics(host *lab.Host, name string) (statistics netlink.LinkStatistics) {
	r.t.Helper()
	r.check(host.WithLink(name, func(link netlink.Link) error {
		statistics = *link.Attrs().Statistics
		return nil
	}))
	return statistics
}

// openBusyConns opens connections that stay busy, and returns a check that all still are.
func (r *rig) openBusyConns(n int, to ...netip.AddrPort) (expectUnbroken func()) {
	r.t.Helper()
	client := r.client
	client.Timeout = stallTimeout
	conns, err := client.OpenBusyConns(r.t.Context(), n, to...)
	r.check(err)
	r.t.Cleanup(conns.Close)
	return func() {
		r.t.Helper()
		_, err := conns.Check(r.boundedContext())
		r.check(err)
	}
}

// whileStopped runs f with all of fwd's threads stopped.
func (r *rig) whileStopped(f func()) {
	r.t.Helper()
	r.check(r.fwd.Signal(unix.SIGSTOP))
	defer func() { r.check(r.fwd.Signal(unix.SIGCONT)) }()
	labtest.Eventually(r.t, func() error {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", r.fwd.PID()))
		for _, thread := range threads {
			if status, err := os.ReadFile(thread); err == nil && !strings.Contains(string(status), "(stopped)") {
				return errors.New("a thread still runs")
			}
		}
		return err
	})
	f()
}

func (r *rig) ip(host *lab.Host, command string) {
	r.t.Helper()
	r.run(host, "ip", strings.Fields(command)...)
}

func (r *rig) setMTU(host *lab.Host, name string, mtu int) {
	r.t.Helper()
	r.check(host.WithLink(name, func(link netlink.Link) error { return netlink.LinkSetMTU(link, mtu) }))
}

// setPathMTU gives every link between the client and the backends another MTU.
func (r *rig) setPathMTU(mtu int) {
	r.t.Helper()
	nodes := []site.Node{r.Client, r.Router, r.Balancer}
	for _, b := range r.Backends {
		nodes = append(nodes, b.Node)
	}
	for _, node := range nodes {
		r.setMTU(node.Host, site.FirstLink, mtu)
	}
	r.setMTU(r.Router.Host, site.ClientLink, mtu)
	r.check(r.Router.Port.Host.Do(func() error { // the switch
		ports, err := netlink.LinkList()
		for _, port := range ports {
			if port.Attrs().MasterIndex != 0 {
				err = errors.Join(err, netlink.LinkSetMTU(port, mtu))
			}
		}
		return err
	}))
}

// pinRoute gives a host a route to one address, like the one it has but edited.
func (r *rig) pinRoute(host *lab.Host, to netip.Addr, edit func(*netlink.Route)) {
	r.t.Helper()
	r.check(host.Do(func() error {
		found, err := netlink.RouteGet(to.AsSlice())
		if err != nil {
			return err
		}
		route := netlink.Route{Dst: netlink.NewIPNet(to.AsSlice()), Gw: found[0].Gw, LinkIndex: found[0].LinkIndex}
		edit(&route)
		return netlink.RouteReplace(&route)
	}))
}

// finishChecksums turns the hosts' checksum offload off.
func (r *rig) finishChecksums(hosts ...*lab.Host) {
	r.t.Helper()
	for _, host := range hosts {
		r.withEthtool(host, func(tool *ethtool.Ethtool) error {
			return tool.Change(site.FirstLink, map[string]bool{"tx-checksum-ip-generic": false})
		})
	}
}

// withNftRules runs a test under nftables rules, each of which starts with its
// hook's name. Every rule with a counter must match a packet.
func (r *rig) withNftRules(host *lab.Host, test func(), rules ...string) {
	r.t.Helper()
	script := "add table inet loss"
	for _, hook := range []string{"input", "forward", "output"} {
		script += fmt.Sprintf("; add chain inet loss %[1]s { type filter hook %[1]s priority 0; }", hook)
	}
	for _, rule := range rules {
		script += "; add rule inet loss " + rule
	}
	r.run(host, "nft", script)
	defer r.run(host, "nft", "delete table inet loss")
	test()
	labtest.Eventually(r.t, func() error {
		if table := r.run(host, "nft", "list table inet loss"); strings.Contains(table, "packets 0 ") {
			return fmt.Errorf("a rule met no packet:\n%s", table)
		}
		return nil
	})
}

// hostState lists what fwd could leave behind on the balancer's host.
func (r *rig) hostState() (state []string) {
	r.t.Helper()
	ip := func(args string) string {
		return r.runListing(r.Balancer.Host, "ip", strings.Fields("-oneline "+args)...)
	}
	labtest.Eventually(r.t, func() error { // the kernel adds link-local addresses in its own time
		if strings.Count(ip("-6 route show table local type local"), "fe80::") < len(r.Interfaces()) {
			return errors.New("a link-local address is missing")
		}
		return nil
	})
	for _, args := range []string{
		"-details link", "address", "route show table all", "-4 rule", "-6 rule", "neighbour show nud permanent", "neighbour show proxy",
	} {
		state = slices.AppendSeq(state, strings.Lines(ip(args)))
	}
	r.check(r.Balancer.Do(func() error {
		paths, err := filepath.Glob("/proc/sys/net/ipv[46]/[cn][oe]*/*/*") // conf and neigh
		for _, path := range append(paths, "/proc/sys/net/ipv4/ip_local_reserved_ports", "/proc/sys/net/ipv4/ip_local_port_range") {
			value, _ := os.ReadFile(path) // a few cannot be read until they are set
			state = append(state, fmt.Sprintf("%s=%s", path, value))
		}
		return err
	}))
	if _, err := os.Lstat(r.fwd.Socket); err == nil {
		state = append(state, "the admin socket")
	}
	slices.Sort(state)
	return state
}

func (r *rig) expectHostState(want []string) {
	r.t.Helper()
	got := r.hostState()
	for _, line := range slices.Concat(got, want) {
		if !slices.Contains(want, line) {
			r.t.Errorf("left behind: %s", line)
		} else if !slices.Contains(got, line) {
			r.t.Errorf("missing: %s", line)
		}
	}
}
