package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// splitFlows were opened through one fullnat node, and are now routed to another.
type splitFlows struct{ moved, quiet []*backend.Flow }

// splitFleet starts three fullnat nodes. The first takes over the others' flows.
func splitFleet(t *testing.T, family site.Family) (s *syncRig, flows [3]splitFlows) {
	s = newSyncRig(t, site.FullNAT, family, 3)
	for _, n := range s.nodes {
		n.start()
	}
	for i := 1; i < len(flows); i++ {
		s.routeTo(s.nodes[i])
		flows[i] = splitFlows{s.openMany("tcp", 30), s.openMany("tcp", 30)}
	}
	s.nodes[0].awaitFlows(0, 120)
	s.awaitStatus("both peers' reports", func(s admin.Status) bool {
		return s.Fleet.Peers[0].State == admin.PeerAlive && s.Fleet.Peers[1].State == admin.PeerAlive
	})
	s.routeTo(s.nodes[0])
	s.expectAlive(flows[1].moved...)
	s.expectAlive(flows[2].moved...)
	return s, flows
}

func (s *syncRig) expectGivenUp(flows splitFlows) {
	s.t.Helper()
	began := time.Now()
	labtest.Check(s.t, flows.moved[0].Conn.SetDeadline(began.Add(2*labtest.Timeout)))
	if _, err := flows.moved[0].Conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		s.t.Fatalf("a connection that had moved got %v, want a reset", err)
	}
	s.t.Logf("reset after %.1f s", time.Since(began).Seconds())
	for _, flow := range flows.moved[1:] {
		s.expectResetWithoutData(flow)
	}
	for _, flow := range flows.quiet {
		s.expectResetOnSend(flow)
	}
}

func TestTheConnectionsOfAFullNATNodeThatHasLeftAreReset(t *testing.T) {
	s, flows := splitFleet(t, site.IPv4)
	s.nodes[2].stopAndStart()
	s.expectAlive(flows[2].moved...)
	s.awaitStatus("the restarted peer", func(s admin.Status) bool { return s.Fleet.Peers[1].State == admin.PeerAlive })

	s.check(s.nodes[1].fwd.Stop())
	s.nodes[2].kill()
	s.expectGivenUp(flows[1])
	s.nodes[0].awaitFlows(0, 0)
	for _, flow := range append(flows[2].moved, flows[2].quiet...) { // the restart has made copies of some
		s.expectResetOnSend(flow)
	}
}

func TestAFullNATNodeWithoutPowerIsToldFromOneThatIsCutOff(t *testing.T) {
	t.Parallel()
	hasGone := func(s admin.Status) bool { return s.Fleet.Peers[0].State == admin.PeerGone }
	for family, cutOff := range map[site.Family]func(*syncRig){
		site.IPv6: func(s *syncRig) { s.check(s.fleet.Partition(s.nodes[0].member, s.nodes[1].member)) },
		site.IPv4: func(s *syncRig) { // as firewalld does
			labtest.RequireProgram(s.t, "nft")
			host := s.nodes[1].member.Host
			s.check(host.Sysctl("net.ipv4.icmp_ratemask=0"))
			s.run(host, "nft", "table ip wall { chain in { type filter hook input priority 0; reject with icmp type admin-prohibited; }; }")
			s.awaitStatus("that it has gone", hasGone) // so that it is judged before the other
		},
	} {
		t.Run(family.String(), func(t *testing.T) {
			s, flows := splitFleet(t, family)
			cutOff(s)
			s.nodes[2].crash()
			s.expectGivenUp(flows[2])
			s.awaitStatus("that the peer that is cut off has gone", hasGone)
			s.expectAlive(flows[1].moved...)
			s.expectAlive(flows[1].quiet...)
		})
	}
}

func (n *syncNode) serveHTTPOnItsAddress() netip.AddrPort {
	web := n.at(n.member.Addrs, 8080)
	n.config.Pools["www"] = site.Keys{"backends": site.Addresses(n.Backends, n.family)}
	n.config.Services["site"] = site.Keys{"listen": web.String(), "mode": "http", "pool": "www"}
	return web
}

// beginUpload leaves a request open that lacks so many bytes.
func (n *syncNode) beginUpload(web netip.AddrPort, missing int) net.Conn {
	n.t.Helper()
	request, err := n.client.Dial(n.t.Context(), "tcp", web)
	n.check(err)
	n.t.Cleanup(func() { request.Close() })
	_, err = fmt.Fprintf(request, "POST /upload HTTP/1.1\r\nHost: site\r\nContent-Length: %d\r\n\r\na", 1+missing)
	n.check(err)
	n.awaitStatus("the request", func(admin.Status) bool { return n.serviceStatus("site").HTTP.Active == 1 })
	return request
}

func TestANodeDrainWaitsForWhatDependsOnTheNode(t *testing.T) {
	s := newSyncRig(t, site.FullNAT, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	web := a.serveHTTPOnItsAddress()
	a.join()
	b.join()
	flows := s.openMany("tcp", 6)
	b.awaitFlows(0, len(flows))
	request := a.beginUpload(web, 1)

	drain, err := a.member.Start(exec.Command(binary, "drain", "--node", "--wait", "--socket", a.fwd.Socket))
	s.check(err)
	awaitOutput(t, drain, "6 flows and 1 request")
	awaitDependents := func(want admin.Dependents) {
		want.Drained = true
		t.Helper()
		labtest.Eventually(t, func() error {
			if got, err := (admin.Client{Socket: a.fwd.Socket}).Dependents(t.Context()); got != want {
				return fmt.Errorf("%+v depend on the node, want %+v; %w", got, want, err)
			}
			return nil
		})
		select {
		case <-drain.Done():
			t.Fatalf("the command has stopped waiting:\n%s", drain.Output())
		default:
		}
	}
	a.awaitStatus("the drain", func(s admin.Status) bool { return s.Node.Drained })
	s.routeTo(b)
	s.expectAlive(flows...)
	awaitDependents(admin.Dependents{Flows: 6, Requests: 1})
	s.abort(flows[0].Conn)
	for _, flow := range flows[1:5] { // each node sees only one of the two FINs
		s.check(flow.Conn.(*net.TCPConn).CloseWrite())
	}
	awaitDependents(admin.Dependents{Flows: 1, Requests: 1})
	s.expectAlive(flows[5])
	s.abort(flows[5].Conn)
	awaitDependents(admin.Dependents{Requests: 1})
	_, err = io.WriteString(request, "b")
	s.check(err)
	if awaitExit(t, drain) != 0 || !strings.HasSuffix(drain.Output(), "this node is not ready: drained; `fwd enable --node` puts it back\n") {
		t.Errorf("the command printed:\n%s", drain.Output())
	}
}

func TestAFlowThatAPeerKillsNoLongerDependsOnItsSNATNode(t *testing.T) {
	s := newSyncRig(t, site.FullNAT, site.IPv6, 2)
	a, b := s.nodes[0], s.nodes[1]
	a.join()
	b.join()
	flows := s.openMany("tcp", 2)
	b.awaitFlows(0, len(flows))
	s.routeTo(b)
	s.expectAlive(flows...)
	b.awaitStatus("that it has told of both", func(s admin.Status) bool { return s.Fleet.NoticesOut >= 2 })
	b.command("flows", "--kill", "--service", "tcp-echo")
	a.awaitFlows(0, 0)
	b.awaitFlows(0, 0)
}

func TestAQuietFlowDependsOnItsNodeOnlyUntilAPeerHasACopy(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv6, 2)
	a, b := s.nodes[0], s.nodes[1]
	a.join()
	flows := s.openMany("tcp", 2)
	if got, err := (admin.Client{Socket: a.fwd.Socket}).Dependents(t.Context()); got.Flows != len(flows) {
		t.Fatalf("%+v depend on a node that is alone; %v", got, err)
	}
	b.join()
	expectText(t, a.command("drain", "--node", "--wait", "--json"), `"drained": true`)
	a.crash()
	s.routeTo(b)
	s.expectAlive(flows...)
}
