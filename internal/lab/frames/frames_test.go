package frames

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
)

func samples() (all []Segment) {
	for _, pair := range [][2]string{{"192.0.2.1:4000", "198.51.100.2:80"}, {"[2001:db8::1]:4000", "[2001:db8:1::2]:80"}} {
		for _, proto := range []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
			s := Segment{Proto: proto, Src: netip.MustParseAddrPort(pair[0]), Dst: netip.MustParseAddrPort(pair[1]), Flags: 0x10, Seq: 7}
			all = append(all, s.WithSize(101))
		}
	}
	return all
}

func TestGopacketComputesTheSameLengthsAndChecksums(t *testing.T) {
	for _, s := range samples() {
		decoded, out := Decode(s.IP()), gopacket.NewSerializeBuffer()
		var err error
		switch transport := decoded.TransportLayer().(type) {
		case *layers.TCP:
			err = transport.SetNetworkLayerForChecksum(decoded.NetworkLayer())
		case *layers.UDP:
			err = transport.SetNetworkLayerForChecksum(decoded.NetworkLayer())
		}
		if err == nil {
			err = gopacket.SerializePacket(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, decoded)
		}
		if err != nil || !bytes.Equal(out.Bytes(), s.IP()) {
			t.Errorf("built %x, gopacket %x, %v", s.IP(), out.Bytes(), err)
		}
	}
}

func TestCheckDetectsAnyFlippedBit(t *testing.T) {
	for _, s := range samples() {
		if err := Check(s.IP()); err != nil {
			t.Fatal(err)
		}
		for at := 8; at < len(s.IP()); at++ { // nothing protects the start of an IPv6 header
			ip := s.IP()
			ip[at] ^= 1
			if Check(ip) == nil {
				t.Errorf("byte %d of %x went unnoticed", at, ip)
			}
		}
	}
}
