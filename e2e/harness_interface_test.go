package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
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

// addressBalancer gives an interface those of the balancer's addresses in a subnet that it lacks.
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
	r.check(r.Balancer.Route(site.Everywhere, r.Router.Addrs))
	if r.Far != nil {
		r.check(r.Balancer.Route(site.FarNet, r.Gateway.Addrs))
	}
}

// awaitInterface waits until the first interface forwards, and is as wanted.
func (r *rig) awaitInterface(what string, met func(admin.Interface) bool) (link admin.Interface) {
	r.t.Helper()
	r.check(lab.Await(r.t.Context(), stallLimit, func() error {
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

// awaitNotReady waits until both verdicts and `fwd ready` give a reason.
func (r *rig) awaitNotReady(reason string) {
	r.t.Helper()
	r.awaitStatus(reason, func(s admin.Status) bool {
		return strings.Contains(s.NotReady, reason) && strings.Contains(s.Node.Reason, reason) && !s.Node.Ready
	})
	said, err := r.fwd.Command(r.t.Context(), "ready")
	if exitCode(r.t, err) != 1 {
		r.t.Fatalf("fwd ready said %s", said)
	}
	expectText(r.t, said+err.Error(), reason)
}

func (r *rig) linkStatistics(host *lab.Host, name string) (statistics netlink.LinkStatistics) {
	r.t.Helper()
	r.check(host.WithLink(name, func(link netlink.Link) error {
		statistics = *link.Attrs().Statistics
		return nil
	}))
	return statistics
}

// gather opens connections that stay busy, and returns a check that all still are.
func (r *rig) gather(n int, to ...netip.AddrPort) (expectUnbroken func()) {
	r.t.Helper()
	client := r.client
	client.Timeout = stallLimit
	crowd, err := client.Gather(r.t.Context(), n, to...)
	r.check(err)
	r.t.Cleanup(crowd.Close)
	return func() {
		r.t.Helper()
		_, err := crowd.Check(r.boundedContext())
		r.check(err)
	}
}

// whileFrozen runs f with all of fwd's threads stopped.
func (r *rig) whileFrozen(f func()) {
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
