package doctor

import (
	"net/netip"
	"testing"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/wire/packet"
)

func FuzzParseResponse(f *testing.F) {
	for _, ends := range [][2]string{{"192.0.2.10:53", "198.51.100.2:800"}, {"[2001:db8::a]:53", "[2001:db8:c::2]:800"}} {
		from, to := netip.MustParseAddrPort(ends[0]), netip.MustParseAddrPort(ends[1])
		datagram, refusal := packet.Packet{Buf: make([]byte, packet.BufferSize)}, packet.Packet{Buf: make([]byte, packet.BufferSize)}
		datagram.BuildUDP(packet.NewTuple(packet.UDP, from, to), []byte("x"))
		refusal.BuildICMPError(packet.PortUnreachable, 0, packet.AddrFrom(to.Addr()), &datagram)
		f.Add(datagram.IP(), from.Addr().Is4())
		f.Add(refusal.IP(), from.Addr().Is4())
	}
	f.Fuzz(func(t *testing.T, data []byte, is4 bool) {
		first := layers.EthernetTypeIPv6
		if is4 {
			first = layers.EthernetTypeIPv4
		}
		if r := parseResponse(data, first); r != nil && r.advertised.IsValid() && r.from.IsValid() {
			t.Errorf("both an advertisement and a segment: %+v", r)
		}
	})
}
