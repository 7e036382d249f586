package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const tcpNodeFile = `admin: {socket: %s, listen: %q}
state_dir: %s
fleet: {listen: %q, peers: %q, key: %s, share_rate_limits: true}
pools: {app: {backends: %q, policy: round_robin, persistence: {ttl: 1h, ipv6_prefix: 128}}}
services: {db: {listen: %q, mode: tcp, pool: app, access_log: stdout, rate_limits: {bandwidth: 8Mbit/s}, %s}}`

// client -- router -- balancer -- backend-1 and 2: a fleet in mode tcp -- backend-3 and 4: the application
func TestModeTCPBehindPacketNodes(t *testing.T) {
	withoutOffload(t)
	eachModeOnce(t, []site.Mode{site.DSR, site.FullNAT, site.IPIP}, 4, func(t *testing.T, r *rig) {
		const port, monitorPort = 5432, 9470
		hosts, old, added, vip := r.Backends[:2], r.Backends[2], r.Backends[3], r.at(r.VIP, port)
		r.useBackends(hosts...)
		r.pool()["health"] = quickCheck("http", site.Keys{"path": "/readyz", "port": monitorPort, "timeout": "10s"})
		r.config.Services = map[string]site.Keys{"db": r.Service("tcp", port, r.family)}
		listen, accept := vip, ""
		if r.Mode == site.FullNAT {
			r.config.Services["db"]["proxy_protocol"] = true
			listen, accept = r.at(site.AnyNet.Host(0), port), fmt.Sprintf("accept_proxy_protocol: %q", r.SNAT[r.family])
		}
		application := func(b *site.Backend) string { return r.at(b.Addrs, backend.EchoPort).String() }
		var nodes []*httpNode
		for i, b := range hosts {
			n := httpNodeOn(t, r.Lab, b.Host)
			n.check(n.WriteFile(fmt.Appendf(nil, tcpNodeFile, n.Socket, r.at(b.Addrs, monitorPort), n.StateDir(),
				r.backendName(b), r.backendName(hosts[1-i]), strings.Repeat("5a", 32), application(old), listen, accept)))
			n.check(n.Start(t.Context()))
			nodes = append(nodes, n)
		}
		r.start()
		awaitFleet := func() {
			t.Helper()
			for i, n := range nodes {
				labtest.Eventually(t, func() error {
					if node := n.status().Node; node.State != admin.Serving {
						return fmt.Errorf("%+v", node)
					}
					return nil
				})
				r.awaitBackend(hosts[i], "up", func(b admin.Backend) bool { return b.State == "up" && b.LastCheck != nil && b.LastCheck.OK })
			}
		}
		awaitFleet()

		// Round robin gives each node one of the two connections.
		first, second := r.clientAt(30), r.clientAt(31)
		connect := func(client backend.Client, want *site.Backend) (flows []*backend.Flow) {
			t.Helper()
			for range nodes {
				flow := r.openFrom(client, "tcp", vip)
				if flow.Name != want.Name {
					t.Fatalf("%s reached %s, want %s", client.Source.Addr(), flow.Name, want.Name)
				}
				flows = append(flows, flow)
			}
			return flows
		}
		closeAll := func(flows []*backend.Flow) {
			for _, flow := range flows {
				r.check(flow.Close())
			}
		}
		closeAll(connect(first, old))
		for _, n := range nodes {
			awaitOutput(t, n.Process, fmt.Sprintf(`"client":%q`, first.Source.Addr()))
			n.command("pool", "add", "app", application(added), "--weight=65535")
		}
		staying, leaving := connect(second, added), connect(first, old)

		for _, n := range nodes {
			n.upgrade()
		}
		r.upgrade()
		awaitFleet()
		closeAll(connect(first, old))
		const size, rounds, burst = 20_000, 10, 300 * time.Millisecond // at 8 Mbit/s a byte takes a microsecond
		began := time.Now()
		for i := range rounds {
			r.check(staying[0].Exchange(patterned(i, size)))
		}
		if took := time.Since(began); took+burst < 2*rounds*size*time.Microsecond {
			t.Errorf("%d bytes passed each way in %s", rounds*size, took)
		}

		nodes[0].command("drain", "--fleet", "app", application(old))
		for _, n := range nodes {
			labtest.Eventually(t, func() error {
				if b, _ := site.FindBackend(n.status(), "app", application(old)); b.State != "draining" || b.OpenFlows != 1 {
					return fmt.Errorf("the drained backend is %+v", b)
				}
				return nil
			})
		}
		r.expectAlive(leaving...)
		closeAll(leaving)
		nodes[1].command("drain", "--fleet", "--wait", "app", application(old))
		closeAll(connect(first, added))

		nodes[0].command("drain", "--node")
		r.awaitStatus("the drained node", func(s admin.Status) bool { return s.Pools[0].Backends[0].State == "down" })
		r.expectAlive(staying...)
		closeAll(staying)
		nodes[0].command("drain", "--node", "--wait")
		nodes[0].command("stop")
		closeAll(connect(second, added))
		nodes[1].command("stop")
	})
}
