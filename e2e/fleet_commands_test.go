package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func (n *syncNode) address() string { return n.at(n.member.Addrs, 7946).String() }

// awaitContacts waits until the node has these words for the nodes, itself first.
func (n *syncNode) awaitContacts(want ...string) {
	n.t.Helper()
	n.awaitStatus(fmt.Sprint("the contacts ", want), func(s admin.Status) bool {
		return slices.EqualFunc(s.Fleet.Nodes, want, func(node admin.FleetNode, contact string) bool { return node.Contact == contact })
	})
}

// expectRow finds the node's row in a command's output.
func (n *syncNode) expectRow(output string, parts ...string) {
	n.t.Helper()
	_, rest, _ := strings.Cut(output, "\n"+n.address())
	row, _, _ := strings.Cut(rest, "\n")
	expectText(n.t, row, parts...)
}

func (n *syncNode) expectOrders(blocks int, drainReason string) {
	n.t.Helper()
	if got, b := n.status().Access.Blocks, n.backendStatus(n.Backends[0]); got != blocks || b.DrainReason != drainReason {
		n.t.Fatalf("%s has %d blocks and the drain %q, want %d and %q", n.member.Name, got, b.DrainReason, blocks, drainReason)
	}
}

func TestFleetOrdersReachANodeThatWasAway(t *testing.T) {
	s := newSyncRig(t, site.IPIP, site.IPv6, 3)
	a, b, c := s.nodes[0], s.nodes[1], s.nodes[2]
	for _, n := range s.nodes {
		n.useRoundRobin()
		n.client = n.clientFrom(0) // or else the kernel prefers the intruder's address
	}
	intruder, target := s.clientAt(77), s.backendName(s.Backends[0])
	prefix := intruder.Source.Addr().String()
	a.join()
	b.join()
	a.awaitContacts("self", "alive", "unreachable")
	output := a.command("drain", "--fleet", site.Pool, target)
	b.expectRow(output, "applied", "(fleet)")
	c.expectRow(output, "later", "unreachable")
	a.command("block", "--fleet", prefix, "--for", "1h")
	a.command("block", "198.51.100.99")
	b.expectOrders(1, "fleet")
	expectText(t, b.command("blocks"), prefix, "left", "the fleet")

	// The new node hears from a successor of a node that did not give the orders.
	s.check(a.fwd.Stop())
	b.upgrade()
	c.join()
	c.expectOrders(1, "fleet")
	s.routeTo(c)
	c.expectServing(s.Backends[1:]...)
	c.expectUnanswered(intruder, "tcp", "blocked")

	// One node misses the lifting in a partition, and one while it is down.
	s.check(s.fleet.Partition(b.member, c.member))
	c.expectRow(b.command("enable", "--fleet", site.Pool, target), "later")
	b.command("unblock", "--fleet", prefix)
	c.expectOrders(1, "fleet")
	s.check(s.fleet.Heal(b.member, c.member))
	c.awaitStatus("no block", func(s admin.Status) bool { return s.Access.Blocks == 0 })
	c.awaitServing(s.Backends...)
	c.expectAlive(c.openFrom(intruder, "tcp", c.echo()))
	s.check(b.fwd.Stop())
	a.join()
	a.expectOrders(1, "")
	expectText(t, a.command("blocks"), "198.51.100.99", "this node")
	c.expectOrders(0, "")
}

func TestFleetOrdersBesideANodesOwn(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	const prefix = "198.51.100.0/24"
	target := s.backendName(s.Backends[0])
	b.useBackends(s.Backends[1:]...)
	a.join()
	b.join()
	a.awaitContacts("self", "alive")
	if _, err := a.fwd.Command(t.Context(), "drain", "--node", "--fleet"); exitCode(t, err) != 2 || !strings.Contains(err.Error(), "unroute every VIP") {
		t.Errorf("a drain of every node gave %v", err)
	}
	b.expectCommandFails("has no backend", "drain", "--fleet", site.Pool, target)

	b.expectRow(a.command("drain", "--fleet", site.Pool, target), "applied", "no such backend")
	expectText(t, b.command("status", "--fleet"), "(differs)", "drained in the fleet: web "+target)
	b.useBackends(s.Backends...)
	b.reload()
	b.expectOrders(0, "fleet")

	a.command("block", "--fleet", prefix)
	for _, lift := range [][]string{{"enable", site.Pool, target}, {"unblock", prefix}} {
		b.expectCommandFails("add --fleet", lift...)
	}
	b.command("drain", site.Pool, target)
	b.command("block", prefix)
	b.expectOrders(2, "fleet")
	for _, lift := range [][]string{{"enable", site.Pool, target}, {"unblock", prefix}} {
		a.expectCommandFails(b.address()+" has an order of its own", append(lift, "--fleet")...)
	}
	a.expectOrders(0, "")
	b.expectOrders(1, "operator")
	b.expectCommandFails("leave out --fleet", "unblock", "--fleet", prefix)

	// A node that leaves the fleet keeps its orders, as its own.
	a.command("block", "--fleet", "203.0.113.1")
	a.config.Extra = nil
	s.check(a.fwd.Stop())
	a.start()
	a.expectOrders(1, "")
	a.expectCommandFails("in no fleet", "unblock", "--fleet", "203.0.113.1")
	a.expectCommandFails("in no fleet", "status", "--fleet")
	a.command("unblock", "203.0.113.1")
}

func TestFleetOrdersReachEveryNodesConnections(t *testing.T) {
	s := newSyncRig(t, site.FullNAT, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	web := b.serveHTTPOnItsAddress()
	a.join()
	b.join()
	a.awaitContacts("self", "alive")
	s.routeTo(b)
	upload := b.beginUpload(web, 1<<20)
	flow, args := s.flowOn("tcp", s.Backends[0]), []string{"drain", "--fleet", "--wait", site.Pool, s.backendName(s.Backends[0])}
	wait := exec.Command(binary, append(args, "--socket", a.fwd.Socket)...)
	waiting, err := a.member.Start(wait)
	s.check(err)
	awaitOutput(t, waiting, "1 open flow in the fleet")
	a.upgrade()
	b.command("upgrade")
	s.expectAlive(flow)
	b.expectRow(a.command("drain", "--fleet", site.Pool, s.backendName(s.Backends[0])), "draining (fleet), 1 open flow")
	select {
	case <-waiting.Done():
		t.Fatalf("it did not wait:\n%s", waiting.Output())
	default:
	}
	s.check(flow.Close())
	expectExit(t, waiting, 0, "drained (fleet)")

	// The upload is in the process that lingers after the upgrade.
	goesOn := func() bool {
		s.check(upload.SetDeadline(time.Now().Add(50 * time.Millisecond)))
		_, _ = io.WriteString(upload, "b") // if that fails, so does the read
		_, err := upload.Read(make([]byte, 1))
		return os.IsTimeout(err)
	}
	if !goesOn() {
		t.Fatal("the upload has ended before the block")
	}
	a.command("block", "--fleet", upload.LocalAddr().(*net.TCPAddr).IP.String())
	labtest.Eventually(t, func() error {
		if goesOn() {
			return errors.New("the upload of a blocked client goes on")
		}
		return nil
	})
	s.check(b.fwd.AwaitSuccessor(t.Context()))

	s.check(b.fwd.Stop())
	a.expectCommandFails(b.address()+" is out of reach", args...)
}

func TestFleetCommandsBesideTheFirstRelease(t *testing.T) {
	s := newSyncRig(t, site.IPIP, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	b.fwd.Binary = releasedBinary(t)
	b.join()
	a.join()
	b.fwd.Binary = binary
	b.expectCommandFails("too old", "block", "--fleet", "203.0.113.1")
	b.expectCommandFails("too old", "status", "--fleet")
	b.expectRow(a.command("status", "--fleet"), "unknown", "upgrade it")
	a.expectCommandFails(b.address()+" cannot take the order", "block", "--fleet", "203.0.113.2")
	b.expectOrders(0, "")
	b.upgradeFromRelease()
	b.awaitStatus("the block", func(s admin.Status) bool { return s.Access.Blocks == 1 })
	_, err := b.fwd.Upgrade(t.Context(), "--binary", releasedBinary(t))
	s.check(err)
	expectText(t, b.command("blocks"), "203.0.113.2")
}

func TestFleetInTheStatusAndTheDashboard(t *testing.T) {
	s := newSyncRig(t, site.FullNAT, site.IPv4, 3)
	a, b, c := s.nodes[0], s.nodes[1], s.nodes[2]
	a.startMonitored()
	b.join()
	browser := a.openDashboard()
	row := func(i int) string {
		return fmt.Sprintf(`all("#nodes tbody tr")[%d].innerText.replaceAll("\t", "|")`, i)
	}
	browser.await(row(0), a.address()+" (this)|ready")
	browser.await(row(2), c.address()+"|unreachable|–|–|–")

	s.routeTo(b)
	stop := s.repeat(echoInTurn(s.openMany("tcp", 5)))
	labtest.Eventually(t, func() error {
		nodes := fromJSON[admin.Fleet](t, a.command("status", "--fleet", "--json")).Nodes
		own, peer := nodes[0].Summary, nodes[1].Summary
		if own == nil || peer == nil || own.OpenFlows != 0 || peer.OpenFlows != 5 || peer.PacketRate == 0 || peer.BitRate < 8*40*peer.PacketRate || nodes[1].Config != nodes[0].Config || nodes[1].Version != b.status().Version {
			return fmt.Errorf("%+v, with %+v and %+v", nodes, own, peer)
		}
		return nil
	})
	browser.await(`parseFloat(all("#nodes tbody tr")[1].cells[7].innerText) > 0`, "true")
	b.command("drain", "--node")
	a.command("drain", "--fleet", site.Pool, s.backendName(s.Backends[0]))
	browser.await(row(1), "|not ready|")
	browser.await(`one("#fleet-drains").innerText`, s.backendName(s.Backends[0]))
	b.expectRow(a.command("status", "--fleet"), " 5 ", "not ready: "+b.status().Node.Reason)
	stop()

	s.check(syscall.Kill(b.fwd.PID(), syscall.SIGSTOP))
	defer func() { s.check(syscall.Kill(b.fwd.PID(), syscall.SIGCONT)) }()
	browser.await(row(1), "|–|–|–|–|–|–|")
	browser.await(row(1), "|gone|")
	b.expectRow(a.command("status", "--fleet"), "gone")
	browser.resize(390, 800)
	browser.await(`innerWidth == 390 && document.documentElement.scrollWidth <= innerWidth`, "true")
	if len(browser.pageErrors) > 0 {
		t.Errorf("the browser complains: %v", browser.pageErrors)
	}
}
