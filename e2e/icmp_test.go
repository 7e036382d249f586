package e2e

import (
	"bytes"
	endian "encoding/binary"
	"fmt"
	"net/netip"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// icmpKind is an ICMP error's type and code in each family.
type icmpKind [2][2]uint8

var (
	icmpTooBig       = icmpKind{{3, 4}, {2, 0}}
	icmpTimeExceeded = icmpKind{{11, 0}, {3, 0}}
)

// icmpError builds the error that a router at from sends to the sender of a packet.
func (r *rig) icmpError(kind icmpKind, mtu int, from, sender netip.Addr, quote []byte) []byte {
	c, code := packetSpec{from: netip.AddrPortFrom(from, 0), to: netip.AddrPortFrom(sender, 0)}, kind[r.family]
	if r.family == site.IPv4 {
		header := &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(code[0], code[1]), Seq: uint16(mtu)}
		return r.ipPacket(c, layers.IPProtocolICMPv4, r.encode(header, gopacket.Payload(quote)), 0, false)
	}
	header := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(code[0], code[1])}
	r.check(header.SetNetworkLayerForChecksum(c.pseudoHeader()))
	body := append(endian.BigEndian.AppendUint32(nil, uint32(mtu)), quote...)
	return r.ipPacket(c, layers.IPProtocolICMPv6, r.encode(header, gopacket.Payload(body)), 0, false)
}

// watchICMPErrors returns a function that expects the next error of a kind at a
// host to carry an MTU and to quote a packet, or at least its first 500 bytes.
func (r *rig) watchICMPErrors(host *lab.Host, kind icmpKind) func(mtu int, about []byte) {
	r.t.Helper()
	next := r.listenRaw(host, [...]layers.IPProtocol{layers.IPProtocolICMPv4, layers.IPProtocolICMPv6}[r.family])
	return func(mtu int, about []byte) {
		r.t.Helper()
		message, _ := next()
		for [2]uint8(message) != kind[r.family] {
			message, _ = next()
		}
		reported, quote := int(endian.BigEndian.Uint32(message[4:])), message[8:]
		if reported != mtu || !bytes.HasPrefix(about, quote) || len(quote) < min(len(about), 500) {
			r.t.Fatalf("%s was told MTU %d about\n%.80x, want %d about\n%.80x", host.Name, reported, quote, mtu, about)
		}
	}
}

// quotedPacket is a packet of a flow, cut off after so many transport bytes.
func (r *rig) quotedPacket(protocol string, c packetSpec, transportBytes int) []byte {
	ip := r.udpPacket(c, patterned(5, 100))
	if protocol == "tcp" {
		ip = r.tcpPacket(c, layers.TCP{ACK: true, Seq: 12345}, patterned(5, 100))
	}
	return ip[:min(len(ip), r.ipHeaderSize()+transportBytes)]
}

// expectErrorsRelayed injects a router's ICMP errors about a flow's packets. Each
// sender must find its packet quoted as it sent it, checksums included.
func (w tappedRig) expectErrorsRelayed(protocol string, flow *backend.Flow) {
	w.t.Helper()
	relay := func(sender *lab.Host, sent, seen packetSpec) {
		for kind, mtu := range map[icmpKind]int{icmpTooBig: 1400, icmpTimeExceeded: 0} {
			expect := w.watchICMPErrors(sender, kind)
			for _, length := range []int{8, 17, 18, 1000} {
				w.inject(w.icmpError(kind, mtu, w.Router.Addrs[w.family], seen.from.Addr(), w.quotedPacket(protocol, seen, length)))
				want := w.quotedPacket(protocol, sent, length)
				if half := w.ipHeaderSize() + 16; protocol == "tcp" && length == 17 {
					want[half] = w.quotedPacket(protocol, seen, length)[half] // half a checksum cannot be updated
				}
				expect(mtu, want)
			}
		}
	}
	relay(w.Backend(flow.Name).Host, fromBackend(flow), fromClient(flow).reversed())
	if !w.Mode.Direct() {
		relay(w.Client.Host, fromClient(flow), fromBackend(flow).reversed())
	}
}

func icmpErrorsFollowTheirFlow(w tappedRig) {
	for _, protocol := range protocols {
		for _, flow := range w.openMany(protocol, 3) {
			w.expectErrorsRelayed(protocol, flow)
		}
	}
}

func TestICMPErrorsReachTheBackendWithoutAFlow(t *testing.T) {
	each(t, []site.Mode{site.DSR, site.GUE}, site.Options{}, func(t *testing.T, r *rig) {
		w := r.tapBalancer()
		r.start()
		flows := map[string][]*backend.Flow{"tcp": r.openMany("tcp", 6), "udp": r.openMany("udp", 6)}
		r.kill()
		r.start()
		for _, protocol := range protocols {
			for _, flow := range flows[protocol] {
				w.expectErrorsRelayed(protocol, flow)
			}
		}
		if opened := r.serviceStatus("udp-echo").FlowsTotal; opened != 0 {
			t.Errorf("errors opened %d flows", opened)
		}
	})
}

// Plain DSR bridges; the other modes route.
func ttlIsDecremented(w tappedRig) {
	flow := w.open("udp", w.echo())
	try := func(sender *lab.Host, c packetSpec) {
		send := func(ttl uint8) (ip, payload []byte) {
			c.ttl, payload = ttl, fmt.Appendf(nil, "%s with TTL %d", sender.Name, ttl)
			ip = w.udpPacket(c, payload)
			w.inject(ip)
			return ip, payload
		}
		expectLeft := func(ttl, want uint8) {
			_, payload := send(ttl)
			if got := w.awaitDatagram(payload).Data()[[...]int{8, 7}[w.family]]; got != want {
				w.t.Errorf("%s left with %d, want %d", payload, got, want)
			}
		}
		if w.Mode == site.DSR {
			expectLeft(1, 1)
			return
		}
		expectLeft(255, 254)
		if sender == w.Client.Host { // on the way back, the router would answer this one
			expectLeft(2, 1)
		}
		expect := w.watchICMPErrors(sender, icmpTimeExceeded)
		w.expectDropped("ttl_exceeded", 1, func() {
			ip, _ := send(1)
			expect(0, ip)
		})
	}
	try(w.Client.Host, fromClient(flow))
	if !w.Mode.Direct() {
		try(w.Backend(flow.Name).Host, fromBackend(flow))
	}
}
