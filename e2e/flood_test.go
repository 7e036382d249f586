package e2e

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// awaitEmptyRings waits until the workers have caught up with a flood, since a datagram
// that meets a full ring is not sent again. Each probe takes a queue at random.
func (r *rig) awaitEmptyRings() {
	r.t.Helper()
	labtest.Eventually(r.t, func() (err error) {
		for i := 0; i < 16 && err == nil; i++ {
			err = r.tryUDPEcho()
		}
		return err
	})
}

func TestFloodOfTenTimesTheTableBreaksNoFlow(t *testing.T) {
	const capacity = 2000
	eachMode(t, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.config.Dataplane["max_flows"] = capacity
		r.pool()["health"] = site.Keys{"type": "path", "send": "alive?", "interval": "5s", "timeout": "5s"}
		flooder, err := newFlooder(r.Site)
		r.check(err)
		r.start()
		idle := r.openTCPAndUDP()
		r.expectAlive(idle...)
		memory, logged := r.usage(), len(r.fwd.Output())

		for _, protocol := range protocols {
			flooded := make(chan error, 1)
			go func() { flooded <- flooder.Send(t.Context(), protocol, r.echo(), 10*capacity) }()
			for connected := 0; connected < 5 || len(flooded) == 0; connected++ {
				r.identify(r.web())
				if connected > capacity/4 {
					break // or the test's own connections would be the flood
				}
			}
			r.check(<-flooded)
			r.awaitEmptyRings()
			r.expectAlive(r.open("udp", r.echo()))
		}

		r.expectAlive(idle...)
		status := r.awaitStatus("evictions from a full table", func(s admin.Status) bool { return s.Events["flows_evicted"] > 0 })
		if cookies := status.Events["syn_cookies_accepted"]; r.Mode.Direct() != (cookies == 0) {
			t.Errorf("the events were %v", status.Events)
		}
		// The flood had 40,000 flows, and a process this young is still setting things up.
		t.Logf("growth %+v", r.awaitNoLeak(memory, usage{heapKiB: 4 << 10, objects: 5000, goroutines: 10, otherKiB: 1 << 10}))
		if log := r.fwd.Output()[logged:]; strings.Count(log, "\n") > 20 {
			t.Errorf("the flood was logged:\n%s", log)
		}
	})
}

func tcpInfo(t *testing.T, conn net.Conn) (info *unix.TCPInfo) {
	t.Helper()
	raw, err := conn.(*net.TCPConn).SyscallConn()
	labtest.Check(t, err)
	labtest.Check(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.SOL_TCP, unix.TCP_INFO) }))
	labtest.Check(t, err)
	return info
}

func TestSYNProxyCarriesRealConnections(t *testing.T) {
	labtest.RequireProgram(t, "nft")
	each(t, natModes, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		r.config.Services["http"]["syn_proxy"], r.config.Services["tcp-echo"]["syn_proxy"] = "on", "on"
		r.start()
		server := r.Backends[0]
		flow := r.open("tcp", r.echo())
		const timestamps, sack, windowScale = 1, 2, 4
		if info := tcpInfo(t, flow.Conn); info.Options&7 != timestamps|sack|windowScale || info.Snd_mss < 1400 {
			t.Errorf("the client has options %b and an MSS of %d", info.Options, info.Snd_mss)
		}
		proxiedTransferWithLoss(tappedRig{rig: r})
		r.withNftRules(server.Host, func() { r.expectAlive(r.open("tcp", r.echo())) },
			"input tcp flags syn numgen inc mod 2 0 counter drop")

		r.upgrade()
		r.expectAlive(flow)
		r.awaitSavedFlows(1)
		r.kill()
		r.start()
		r.expectAlive(flow)

		r.check(server.Sysctl("net.ipv4.tcp_timestamps=0", "net.ipv4.tcp_sack=0", "net.ipv4.tcp_window_scaling=0"))
		r.transfer(r.web(), megabyte)

		server.Server.Kill()
		if _, err := r.client.Identify(t.Context(), r.web()); err == nil || os.IsTimeout(err) {
			t.Errorf("a client of a closed port got %v, want a reset", err)
		}
	})
}

func TestBlindResetEndsNoConnection(t *testing.T) {
	each(t, natModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.config.Dataplane["timeouts"] = site.Keys{"closing": "100ms"}
		w := r.startTapped()
		flow, closed := w.open("tcp", w.echo()), w.open("tcp", w.echo())
		for guess := range uint32(16) {
			w.inject(
				w.tcpPacket(packetSpec{from: flow.Local(), to: w.echo()}, layers.TCP{RST: true, Seq: guess << 28}, nil),
				w.tcpPacket(packetSpec{from: flow.Local(), to: w.echo()}, layers.TCP{FIN: true, ACK: true, Seq: guess << 28, Ack: guess}, nil))
		}
		// If the forged segments had closed the first flow, it would expire before this one does.
		w.check(closed.Close())
		w.awaitStatus("one flow", func(s admin.Status) bool { return s.Flows.Tracked <= 1 })
		w.expectAlive(flow)
	})
}
