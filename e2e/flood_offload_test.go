package e2e

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestSYNFloodStaysInXDP(t *testing.T) {
	each(t, site.Modes, site.Options{Offload: true}, func(t *testing.T, r *rig) {
		const sample = 3000
		event := "syn_cookies_sent"
		if r.Mode.Direct() {
			event = "sent_stateless"
		}
		r.config.Dataplane["max_flows"] = 1000
		r.start()
		r.transfer(r.web(), megabyte/10) // a connection that is open when the client learns a tunnel's MTU stalls once
		flows := r.openMany("tcp", 6)
		r.expectAlive(flows...)
		stop := r.startSYNFlood(r.echo())

		// The workers get a fixed number of SYNs a second, which may be most of them while the sender is held up.
		const quota, tick = 512, 1 << 28 * time.Nanosecond // for each CPU
		labtest.Eventually(t, func() error {
			began, before := time.Now(), r.status()
			after := r.awaitStatus(event, func(s admin.Status) bool { return s.Events[event] >= before.Events[event]+sample })
			due := uint64(quota * runtime.NumCPU() * int(time.Since(began)/tick))
			if handled, seen := after.Events[event]-before.Events[event], workerFrames(after)-workerFrames(before); seen > handled/2+due {
				return fmt.Errorf("the workers saw %d frames for %d times %s", seen, handled, event)
			}
			return nil
		})
		flows = append(flows, r.openMany("tcp", 24)...)
		for i, flow := range flows {
			r.check(flow.Exchange(patterned(i, 20_000)))
		}
		stop()
		r.expectAlive(flows...)
		if events := r.status().Events; r.Mode.Direct() != (events["syn_cookies_accepted"] == 0) {
			t.Errorf("the events were %v", events)
		}
	})
}

func TestRefusedSourcesAreDroppedInXDP(t *testing.T) {
	each(t, []site.Mode{site.FullNAT, site.DSR}, site.Options{Backends: 1, Offload: true}, func(t *testing.T, r *rig) {
		const burst = 100
		blocked, denied, heavy := r.clientAt(30), r.clientAt(31), r.clientAt(32)
		r.client = r.clientAt(33)
		limited := r.at(r.VIP, backend.OtherEchoPort)
		r.config.Extra = site.Keys{"deny": denied.Source.Addr().String()}
		for protocol, limit := range map[string]string{"tcp": "flows_per_source", "udp": "packets_per_source"} {
			service := r.Service(protocol, limited.Port(), r.family)
			service["rate_limits"], r.config.Services["limited-"+protocol] = site.Keys{limit: hourly(1)}, service
		}
		w := r.tapBalancer()
		r.start()
		r.command("block", blocked.Source.Addr().String(), "--for", "1h")
		r.openFrom(heavy, "udp", limited)
		r.check(flushACK(r.openFrom(heavy, "tcp", limited)))

		want, port := map[string]uint64{}, uint16(2000)
		for _, c := range []struct {
			reason, protocol string
			client           backend.Client
			to               netip.AddrPort
		}{
			{"blocked", "tcp", blocked, r.echo()}, {"blocked", "udp", blocked, r.echo()},
			{"denied_prefix", "tcp", denied, r.echo()}, {"denied_prefix", "udp", denied, r.echo()},
			{"source_flow_limit", "tcp", heavy, limited}, {"source_packet_limit", "udp", heavy, limited},
		} {
			send := func(count uint64) {
				want[c.reason] += count
				r.expectDropped(c.reason, count, func() {
					for range count {
						port++
						if spec := (packetSpec{from: netip.AddrPortFrom(c.client.Source.Addr(), port), to: c.to}); c.protocol == "udp" {
							w.inject(r.udpPacket(spec, nil))
						} else {
							w.inject(r.tcpPacket(spec, layers.TCP{SYN: true}, nil))
						}
					}
				})
			}
			t.Log(c.reason, "over", c.protocol)
			send(1)
			r.awaitNoWorkerSees(func() { send(burst) })
			r.expectAlive(r.open(c.protocol, r.echo()))
		}
		if got := r.status().Drops; fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("the drops are %v, want %v", got, want)
		}

		r.command("unblock", blocked.Source.Addr().String())
		r.openFrom(blocked, "udp", r.echo()) // a datagram is not sent again
		r.openFrom(blocked, "tcp", r.echo())
		r.expectUnanswered(denied, "udp", "denied_prefix")
	})
}
