package e2e

import (
	"fmt"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// Steering cannot tell these packets from a service's, so they reach a worker,
// which punts them. The host's firewall must see them as if they had come straight
// from the interface.
func TestHostFirewallFiltersPuntedPackets(t *testing.T) {
	labtest.RequireProgram(t, "nft")
	each(t, []site.Mode{site.NAT}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		if !r.Offload {
			r.config.Dataplane["xdp_mode"] = "generic" // which sees such a frame a second time
		}
		w := r.tapBalancer()
		r.startServer(r.Balancer.Host)
		r.start()
		arrives := "iifname " + site.FirstLink
		w.step("fragments for the host", func(w tappedRig) {
			flow := w.open("udp", w.at(w.VIP, backend.OtherEchoPort))
			w.check(flow.Exchange(patterned(1, 3000)))
			w.withNftRules(w.Balancer.Host, func() {
				_, err := flow.Conn.Write(patterned(2, 3000))
				w.check(err)
			}, "input iif lo accept", fmt.Sprintf("input %s udp dport %d counter drop", arrives, backend.OtherEchoPort))
			w.expectAlive(flow) // and nothing came before its echo
		})
		w.step("a backend's own traffic", func(w tappedRig) {
			flow := w.open("udp", w.at(w.Backends[0].Addrs, backend.EchoPort))
			w.withNftRules(w.Balancer.Host, func() {
				_, err := flow.Conn.Write([]byte("the answer is dropped"))
				w.check(err)
			}, fmt.Sprintf("forward %s udp sport %d counter drop", arrives, backend.EchoPort))
			w.expectAlive(flow)
		})
		w.step("an error for another host", func(w tappedRig) {
			quote := w.quotedPacket("udp", packetSpec{from: w.echo(), to: w.at(w.Client.Addrs, 4000)}, 8)
			w.withNftRules(w.Balancer.Host, func() {
				w.inject(w.icmpError(icmpTimeExceeded, 0, w.Client.Addrs[w.family], w.Backends[0].Addrs[w.family], quote))
			}, "forward "+arrives+" meta l4proto { icmp, ipv6-icmp } counter drop")
		})
	})
}
