package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// syncRig is a fleet that shares flows and health, behind a router whose routes the test sets.
type syncRig struct {
	*rig
	fleet fleetNetwork
	nodes []*syncNode
}

// syncNode is one node of a syncRig, with a rig for its own fwd and configuration.
type syncNode struct {
	*rig
	member *site.Member
}

func newSyncRig(t *testing.T, mode site.Mode, family site.Family, nodes int) *syncRig {
	withoutOffload(t) // the nat tests turn it on themselves
	return newSyncRigWith(t, site.Options{Mode: mode, Offload: mode == site.NAT}, family, nodes)
}

func newSyncRigWith(t *testing.T, options site.Options, family site.Family, nodes int) *syncRig {
	t.Parallel()
	options.Queues = 1
	f, err := site.BuildFleet(labtest.New(t), options, nodes, binary)
	labtest.Check(t, err)
	s := &syncRig{fleet: fleetNetwork{f}}
	for _, m := range f.Members {
		r := &rig{Site: f.Site, t: t, family: family, config: f.MemberConfig(m, family), fwd: m.Fwd, client: backend.Client{Host: f.Client.Host}}
		r.config.Dataplane["max_flows"] = 1000
		r.config.Extra = f.FleetSection(m, family)
		t.Cleanup(r.finish)
		s.nodes = append(s.nodes, &syncNode{r, m})
	}
	s.rig = s.nodes[0].rig
	return s
}

func (s *syncRig) routeTo(n *syncNode) {
	s.check(s.fleet.RouteVIPsTo(n.member))
	if s.Mode == site.NAT {
		s.check(s.fleet.RouteRepliesVia(n.member.Addrs))
	}
}

func (n *syncNode) join() admin.Status {
	n.t.Helper()
	n.start()
	return n.awaitStatus("that it has caught up", func(s admin.Status) bool { return s.Fleet.CaughtUp })
}

// awaitPeer waits until the node follows the flows of its first peer.
func (n *syncNode) awaitPeer() {
	n.t.Helper()
	n.awaitStatus("a peer's flows", func(s admin.Status) bool {
		return len(s.Fleet.Peers) > 0 && s.Fleet.Peers[0].Flows == admin.FlowSyncCurrent
	})
}

func (n *syncNode) crash() { n.check(n.member.Crash()) }

// awaitFlows waits until the node has that many flows of its own, and that many replicas.
func (n *syncNode) awaitFlows(own, replicas int) {
	n.t.Helper()
	labtest.Eventually(n.t, func() error {
		status, active := n.status(), 0
		for _, b := range status.Pools[0].Backends {
			active += b.OpenFlows
		}
		if active != own || status.Fleet.ReplicaFlows != replicas {
			return fmt.Errorf("%s carries %d flows and has %d copies, want %d and %d", n.member.Name, active, status.Fleet.ReplicaFlows, own, replicas)
		}
		return nil
	})
}

func TestFlowSyncAcrossABackendChange(t *testing.T) {
	t.Parallel()
	for mode, family := range map[site.Mode]site.Family{site.DSR: site.IPv4, site.IPIP: site.IPv6, site.FullNAT: site.IPv4} {
		t.Run(string(mode), func(t *testing.T) {
			s := newSyncRig(t, mode, family, 2)
			a, b := s.nodes[0], s.nodes[1]
			a.useBackends(s.Backends[:2]...)
			a.join()
			flows := append(s.openMany("tcp", 20), s.openMany("udp", 4)...)
			s.expectAlive(flows...)

			// The second node never had the first backend, so its backend IDs differ.
			a.useBackends(s.Backends[1:]...)
			a.reload()
			b.useBackends(s.Backends[1:]...)
			if replicas := b.join().Fleet.ReplicaFlows; replicas != len(flows) {
				t.Fatalf("it caught up with %d of %d flows", replicas, len(flows))
			}
			b.awaitFlows(0, len(flows))
			a.awaitPeer()
			s.routeTo(b)
			s.expectAlive(flows...)
			if mode == site.FullNAT { // replies still go to the first node's SNAT address
				a.awaitFlows(len(flows), 0)
				b.awaitFlows(len(flows), 0)
				return
			}
			a.awaitFlows(0, len(flows))
			for _, flow := range flows[:20] {
				s.check(flow.Close())
			}
			a.awaitFlows(0, 4)
			b.awaitFlows(4, 0)
		})
	}
}

func TestFlowSyncSurvivesTheLossOfANATNode(t *testing.T) {
	s := newSyncRig(t, site.NAT, site.IPv4, 3)
	a, b, c := s.nodes[0], s.nodes[1], s.nodes[2]
	for _, n := range s.nodes {
		n.config.Services["tcp-echo"]["syn_proxy"] = "on"
		n.pool()["policy"] = "least_conn"
	}
	a.join()
	b.join()
	flows := s.openMany("tcp", 10)
	b.awaitFlows(0, 10)

	for _, n := range []*syncNode{a, b} {
		_, err := n.fwd.Upgrade(t.Context())
		s.check(err)
	}
	flows = append(flows, s.openMany("udp", 5)...)
	s.expectAlive(flows...)
	b.awaitFlows(0, 15)
	s.check(flows[0].Close())
	flows = flows[1:]
	a.awaitFlows(14, 0)
	b.awaitFlows(0, 14)

	a.crash()
	s.routeTo(b)
	s.expectAlive(flows[:7]...)
	// The third node also gets the quiet flows, which only the lost node ever carried.
	c.start()
	c.awaitFlows(0, 14)
	b.crash()
	s.routeTo(c)
	s.expectAlive(flows...)
	c.awaitFlows(14, 0)
}

func TestFlowSyncAfterARestartAndALateService(t *testing.T) {
	s := newSyncRig(t, site.NAT, site.IPv6, 2)
	a, b := s.nodes[0], s.nodes[1]
	service := b.config.Services["tcp-echo"]
	delete(b.config.Services, "tcp-echo")
	a.join()
	flows := s.openMany("tcp", 5)
	b.join()
	b.awaitStatus("flows without a place, and the reason", func(s admin.Status) bool {
		return s.Fleet.RefusedFlows["unplaced"] >= 5 && s.Fleet.Peers[0].ConfigDiffers
	})
	output := b.command("status")
	if !strings.Contains(output, a.at(a.member.Addrs, 7946).String()+" has another configuration") {
		t.Errorf("the status says:\n%s", output)
	}
	b.config.Services["tcp-echo"] = service
	b.reload()
	b.awaitFlows(0, 5)

	s.routeTo(b)
	s.check(a.fwd.Stop())
	b.awaitStatus("that its peer has left", func(s admin.Status) bool { return s.Fleet.Peers[0].State == admin.PeerGone })
	s.expectAlive(flows...)
	a.start()
	a.awaitFlows(0, 5)
	flows = append(flows, s.openMany("tcp", 2)...)
	a.awaitFlows(0, 7)
	b.awaitPeer()
	s.routeTo(a)
	s.expectAlive(flows...)
	b.awaitFlows(0, 7)
}

func TestFleetHealthVotesAcrossAPartition(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv4, 3)
	a, b, c := s.nodes[0], s.nodes[1], s.nodes[2]
	disputed := s.Backends[0]
	for _, n := range s.nodes {
		n.pool()["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "1s", "timeout": "900ms", "rise": 1, "fall": 1}
		n.start()
	}
	s.check(s.fleet.Partition(c.member, &site.Member{Node: disputed.Node}))
	await := func(n *syncNode, state, overruled string) {
		t.Helper()
		n.awaitStatus(fmt.Sprintf("the backend %s, with %q", state, overruled), func(status admin.Status) bool {
			found, _ := site.FindBackend(status, site.Pool, disputed.Addrs[s.family].String())
			return found.State == state && found.Overruled == overruled && found.LastCheck != nil
		})
	}
	await(c, "up", "2 of 3 nodes find it up")

	for _, peer := range []*syncNode{a, b} {
		s.check(s.fleet.Partition(c.member, peer.member))
	}
	flows := s.openMany("tcp", 6)
	await(c, "down", "")
	await(a, "up", "")
	s.expectAlive(flows...)
	c.awaitStatus("both peers gone", func(s admin.Status) bool {
		return !slices.ContainsFunc(s.Fleet.Peers, func(p admin.Peer) bool { return p.State != admin.PeerGone })
	})
	c.awaitFlows(0, 0)

	for _, peer := range []*syncNode{a, b} {
		s.check(s.fleet.Heal(c.member, peer.member))
	}
	await(c, "up", "2 of 3 nodes find it up")
	c.awaitFlows(0, len(flows))
}

func TestFleetStatusWarnsOfDifferentMaglevTables(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	a.join()
	b.join()
	b.awaitPeer()
	for _, step := range []struct {
		command string
		differ  bool
	}{{"drain", true}, {"enable", false}} {
		a.backendCommand(step.command, s.backendName(s.Backends[0]))
		b.awaitStatus(fmt.Sprint("tables that differ: ", step.differ), func(s admin.Status) bool {
			peer := s.Fleet.Peers[0]
			return peer.State == admin.PeerAlive && peer.TablesDiffer == step.differ && !peer.ConfigDiffers && len(s.Fleet.Warnings) > 0 == step.differ
		})
	}
}

func TestFleetDividesRateLimits(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv4, 2)
	for _, n := range s.nodes {
		n.config.Extra["fleet"].(site.Keys)["share_rate_limits"] = true
		n.config.Services["udp-echo"]["rate_limits"] = site.Keys{"flows": hourly(4), "bandwidth": "80kbit/s"}
		n.config.Pools["app"] = site.Keys{"backends": s.at(s.Backends[0].Addrs, backend.HTTPPort).String()}
		n.config.Services["proxy"] = site.Keys{"listen": "0.0.0.0:8088", "mode": "http", "pool": "app", "rate_limits": site.Keys{"bandwidth": "16kbit/s"}}
		n.start()
	}
	s.awaitStatus("half of the limit", func(s admin.Status) bool { return s.Fleet.LimitShares["udp-echo/flows"] == 0.5 })
	flow := s.openMany("udp", 2)[0]
	s.expectUnanswered(s.client, "udp", "service_flow_limit")

	// The first node gets the datagrams, and the second gets requests of far less than a token.
	stop := s.repeat(func() error {
		_, err := flow.Conn.Write(make([]byte, 1000))
		return err
	}, func() error {
		_, err := s.client.Identify(t.Context(), s.at(s.nodes[1].member.Addrs, 8088))
		return err
	})
	for i, service := range []string{"udp-echo", "proxy"} {
		s.nodes[i].awaitStatus("most of the bandwidth", func(s admin.Status) bool { return s.Fleet.LimitShares[service+"/bandwidth"] > 0.9 })
		s.nodes[1-i].awaitStatus("the rest of it", func(s admin.Status) bool { return s.Fleet.LimitShares[service+"/bandwidth"] < 0.1 })
	}
	stop()
}
