package e2e

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func tableEmpty(status admin.Status) bool { return status.Flows.Tracked == 0 }

func TestSendingOnAnExpiredFlow(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		r.config.Services["tcp-echo"]["idle_timeout"] = "500ms"
		r.start()
		flow := r.open("tcp", r.echo())
		r.awaitStatus("an empty flow table", tableEmpty)
		if r.Mode.Direct() { // Maglev finds the backend again
			r.expectAlive(flow)
		} else if err := flow.Echo(); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("sending on an expired flow: %v, want a reset", err)
		}
	})
}

func TestClosedFlowsExpireBeforeOpenOnes(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		r.config.Dataplane["timeouts"] = site.Keys{"closing": "500ms", "udp": "500ms"}
		r.start()
		open := r.openMany("tcp", 3)
		r.openMany("udp", 10)
		r.countByBackend(20)
		r.awaitStatus("only the open connections", func(s admin.Status) bool { return s.Flows.Tracked == len(open) })
		r.expectAlive(open...)
	})
}

func TestReusedSourcePortStartsANewFlow(t *testing.T) {
	// A NIC keeps one tuple on one queue. A veth chooses by socket, so with
	// several queues a SYN could overtake the end of the previous connection.
	each(t, site.Modes, site.Options{Queues: 1}, func(t *testing.T, r *rig) {
		const connections = 20
		r.start()
		r.client.Source = r.at(r.Client.Addrs, 20000)
		for i := range connections {
			flow := r.open("tcp", r.echo())
			r.expectAlive(flow)
			conn := flow.Conn.(*net.TCPConn)
			if i%2 == 0 {
				r.check(conn.SetLinger(0)) // close by a reset
			} else {
				r.check(conn.CloseWrite())
				_, err := io.Copy(io.Discard, conn)
				r.check(err)
			}
			r.check(conn.Close())
		}
		if got := r.serviceStatus("tcp-echo").FlowsTotal; got != connections {
			t.Errorf("%d connections from one port were counted as %d flows", connections, got)
		}
	})
}

const smallTable = 64

func TestFullTableRefusesNewNATFlowsAndKeepsTheOld(t *testing.T) {
	each(t, natModes, site.Options{}, func(t *testing.T, r *rig) {
		r.config.Dataplane["max_flows"] = smallTable
		r.start()
		flows := r.openMany("tcp", smallTable)

		if id, err := r.shortTimeoutClient().Identify(t.Context(), r.web()); err == nil {
			t.Fatalf("a full table took another flow: %s", id)
		}
		r.awaitStatus("a table_full drop", func(s admin.Status) bool { return s.Drops["table_full"] > 0 })
		r.expectAlive(flows...)

		for _, flow := range flows[:smallTable/2] {
			r.check(flow.Close())
		}
		r.identify(r.web())
		r.expectAlive(flows[smallTable/2:]...)
	})
}

func TestFullTableDoesNotStopDSR(t *testing.T) {
	each(t, []site.Mode{site.DSR}, site.Options{}, func(t *testing.T, r *rig) {
		r.config.Dataplane["max_flows"] = smallTable
		r.start()
		flows := append(r.openMany("tcp", 3*smallTable), r.openMany("udp", smallTable)...)
		r.expectAlive(flows...)
		r.transfer(r.web(), 2*megabyte)
		if table := r.status().Flows; table != (admin.FlowTableStats{Tracked: smallTable, Capacity: smallTable}) {
			t.Errorf("the table is not full: %+v", table)
		}
		r.expectNoDrops()
	})
}

func TestSNATPortExhaustionAndRecovery(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, site.IPv4)
	// Many listeners for one backend port let a few sockets make many flows.
	var vips []netip.AddrPort
	var listen []string
	for port := range uint16(64) {
		vips = append(vips, r.at(r.VIP, 1000+port))
		listen = append(listen, vips[port].String())
	}
	service := site.Keys{"listen": listen, "protocol": "udp", "mode": "fullnat", "pool": site.Pool, "idle_timeout": "10m"}
	r.config.Services = map[string]site.Keys{"many": service}
	r.pool()["backends"] = []string{r.at(r.Backends[0].Addrs, backend.EchoPort).String()}
	r.start()
	first := r.open("udp", vips[0])

	const firstSource = 10000
	exhausted := func(s admin.Status) bool { return s.Events["snat_ports_seized"] > 0 }
	for source := range uint16(1<<16/len(vips) + 1) {
		answered := r.allAnswer(firstSource+source, vips)
		if !answered && exhausted(r.status()) {
			break
		}
	}
	flows := r.awaitStatus("that ports were seized", exhausted).Flows.Tracked
	if flows < 63000 || flows > 65535 {
		t.Errorf("the ports ran out at %d flows, want about 64,000", flows)
	}
	r.expectAlive(first)

	// A flow takes a new timeout with its next packet, so only these expire.
	service["idle_timeout"] = "500ms"
	r.reload()
	if !r.allAnswer(firstSource, vips) {
		t.Fatal("old flows get no answer")
	}
	r.awaitStatus("that they expired", func(s admin.Status) bool { return s.Flows.Tracked == flows-len(vips) })
	if !r.allAnswer(firstSource-1, vips) {
		t.Error("new flows get no answer from the ports that came back")
	}
}

// allAnswer sends a datagram from one client port to each VIP.
func (r *rig) allAnswer(sourcePort uint16, vips []netip.AddrPort) bool {
	r.t.Helper()
	conn, err := r.Client.ListenPacket("udp", r.at(r.Client.Addrs, sourcePort).String())
	r.check(err)
	defer conn.Close()
	for _, vip := range vips {
		_, err := conn.WriteTo([]byte("hello"), net.UDPAddrFromAddrPort(vip))
		r.check(err)
	}
	r.check(conn.SetDeadline(time.Now().Add(time.Second)))
	answer := make([]byte, 256)
	for range vips {
		_, _, err := conn.ReadFrom(answer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
		r.check(err)
	}
	return true
}
