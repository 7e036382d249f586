package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

const syslogPort = 514

// silentServer reads datagrams and answers none.
type silentServer struct {
	net.PacketConn
	messages, empty atomic.Int32
	sender          atomic.Pointer[net.UDPAddr] // of the latest message
}

func (r *rig) serveSilently(b *site.Backend) *silentServer {
	conn, err := b.ListenPacket("udp", fmt.Sprint(":", syslogPort))
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	s := &silentServer{PacketConn: conn}
	go func() {
		buffer := make([]byte, 1500)
		for n, from, err := conn.ReadFrom(buffer); err == nil; n, from, err = conn.ReadFrom(buffer) {
			if n == 0 {
				s.empty.Add(1)
			} else {
				s.sender.Store(from.(*net.UDPAddr))
				s.messages.Add(1)
			}
		}
	}()
	return s
}

func (r *rig) awaitCount(what string, count *atomic.Int32, atLeast int32) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if n := count.Load(); n < atLeast {
			return fmt.Errorf("%d %s, want %d", n, what, atLeast)
		}
		return nil
	})
}

// keepLogging sends from one port, and ignores errors as a syslog client does.
func (r *rig) keepLogging(interval time.Duration) {
	conn, err := r.client.Dial(r.t.Context(), "udp", r.at(r.VIP, syslogPort))
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	pace := time.Tick(interval)
	r.repeat(func() error {
		<-pace
		_, _ = conn.Write([]byte("<14>a line"))
		return nil
	})
}

// The backends keep Linux's limit of one ICMP error a second, which is less than the checks' rate.
func TestSilencePassesAndAnICMPErrorFails(t *testing.T) {
	each(t, []site.Mode{site.NAT, site.FullNAT, site.DSR, site.IPIP}, site.Options{Backends: 3, Queues: 1}, func(t *testing.T, r *rig) {
		const serves, closed, rejects, absent = 0, 1, 2, 3
		server := r.serveSilently(r.Backends[serves])
		r.filterInput(r.Backends[rejects].Host, fmt.Sprintf("udp dport %d reject with icmpx admin-prohibited", syslogPort))
		nobody := r.Backends[rejects].Addrs[r.family].Next()
		check := quickCheck("path", site.Keys{"send": "x", "expect_reply": false, "timeout": "100ms"})
		if r.Mode == site.NAT || r.Mode == site.IPIP && r.family == site.IPv4 {
			check["type"] = "udp"
		}
		r.pool()["health"], r.pool()["backends"] = check, append(site.Addresses(r.Backends, r.family), nobody.String())
		r.config.Services = map[string]site.Keys{"syslog": {"listen": r.at(r.VIP, syslogPort).String(), "protocol": "udp", "mode": string(r.Mode), "pool": site.Pool}}
		r.start()
		r.awaitPoolBackend(site.Pool, closed, "down", map[bool]string{true: "port unreachable", false: "nothing listens"}[check["type"] == "udp"])
		r.awaitPoolBackend(site.Pool, rejects, "down", "ICMP error from")
		r.reload()
		r.awaitPoolBackend(site.Pool, absent, "down", "host unreachable")
		r.awaitCheckResult(site.Pool, "")
		r.reload()
		r.awaitCount("checks", &server.messages, server.messages.Load()+5)
		shown := r.poolStatus(site.Pool).Backends
		r.expectAlwaysUp(shown[serves])
		for _, b := range shown[closed:] {
			if len(b.Transitions) != 2 {
				t.Errorf("%s did not stay down: %+v", b.Address, b.Transitions)
			}
		}
		server.Close()
		r.awaitBackendState("down", r.Backends[serves])
	})
}

// portUnreachableEjects closes the port of the backend that has the only sender.
func (r *rig) portUnreachableEjects(interval time.Duration, meanwhile func()) {
	first, second := r.serveSilently(r.Backends[0]), r.serveSilently(r.Backends[1])
	r.pool()["passive"], r.pool()["policy"] = site.Keys{"failures": 2, "ejection_time": "1h"}, "round_robin"
	r.config.Services["syslog"] = r.Service("udp", syslogPort, r.family)
	r.start()
	r.keepLogging(interval)
	labtest.Eventually(r.t, func() error {
		if first.messages.Load()+second.messages.Load() < 3 {
			return errors.New("too few messages have arrived")
		}
		return nil
	})
	failing := 0
	if second.messages.Load() > 0 {
		first, second, failing = second, first, 1
	}
	meanwhile()
	first.Close()
	r.awaitPoolBackend(site.Pool, failing, "ejected", "nothing listens")
	r.awaitCount("messages at the other backend", &second.messages, 1)
	r.expectAlwaysUp(r.poolStatus(site.Pool).Backends[1-failing])
}

func TestPortUnreachableEjectsAUDPBackend(t *testing.T) {
	each(t, natModes, site.Options{Backends: 2, Queues: 1}, func(_ *testing.T, r *rig) {
		r.portUnreachableEjects(time.Millisecond, func() {
			r.config.Services["idle"] = r.rangeService("udp", site.Pool, lowIdlePort)
			r.reload()
			r.keepScanning()
			r.keepConnecting() // its successes must not end the run of failures
		})
	})
}

func TestPortUnreachableEjectsWhenSNATSharesTheHostsAddress(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
	r.config.Dataplane["snat"] = r.Balancer.Addrs.Strings(r.family)
	// The sender's pace is out of step with the rate limit's second.
	r.portUnreachableEjects(97*time.Millisecond, func() {
		const burst = 6 // of errors, which Linux allows before its limit bites
		for _, b := range r.Backends {
			for range burst {
				conn, err := r.Balancer.Dial(t.Context(), "udp", r.at(b.Addrs, lowIdlePort).String())
				r.check(err)
				_, err = conn.Write(nil)
				r.check(errors.Join(err, conn.Close()))
			}
		}
	})
}

// The errors come from the backend's own host, which is more than a client could do.
func TestForgedErrorsEjectNoSilentBackend(t *testing.T) {
	each(t, natModes, site.Options{Backends: 2, Queues: 1}, func(_ *testing.T, r *rig) {
		b := r.Backends[0]
		server := r.serveSilently(b)
		r.serveSilently(r.Backends[1])
		r.pool()["passive"], r.pool()["policy"] = site.Keys{"failures": 1}, "round_robin"
		r.config.Services = map[string]site.Keys{"syslog": r.Service("udp", syslogPort, r.family)}
		r.start()
		r.keepLogging(10 * time.Millisecond)
		r.keepLogging(10 * time.Millisecond)
		r.awaitCount("messages", &server.messages, 1)

		client, prober := server.sender.Load().AddrPort(), r.Balancer.Addrs[r.family]
		if r.Mode == site.FullNAT {
			prober = r.SNAT[r.family]
		}
		sender := r.rawSenderOn(b.Host)
		forge := func(from netip.AddrPort) {
			from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
			quote := packet.Packet{Buf: make([]byte, 2*packet.Headroom)}
			quote.BuildUDP(packet.NewTuple(packet.UDP, from, r.at(b.Addrs, syslogPort)), nil)
			sender.Send(frames.Header{TTL: 64}.ICMPError(frames.PortUnreachable, 0, b.Addrs[r.family], quote.IP()), from.Addr())
		}
		r.repeat(func() error {
			forge(client)
			for port := range uint16(4) { // the first that probes use
				forge(netip.AddrPortFrom(prober, snapshot.FirstProbePort+1+port))
			}
			return nil
		})
		r.awaitCount("probes", &server.empty, map[site.Mode]int32{site.NAT: 2, site.FullNAT: 3}[r.Mode]) // so the first examination is over
		r.expectAlwaysUp(r.poolStatus(site.Pool).Backends...)
	})
}
