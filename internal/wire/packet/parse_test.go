package packet_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

func samples() (all []frames.Segment) {
	for _, pair := range [][2]string{{"192.0.2.1:4000", "198.51.100.2:80"}, {"[2001:db8::1]:4000", "[2001:db8:1::2]:80"}} {
		for _, proto := range []uint8{packet.TCP, packet.UDP} {
			for _, options := range []bool{false, true} {
				all = append(all, frames.Segment{
					Header: frames.Header{Options: options}, Proto: proto, Flags: packet.ACK, Payload: []byte("seventeen letters"),
					Src: netip.MustParseAddrPort(pair[0]), Dst: netip.MustParseAddrPort(pair[1]),
				})
			}
		}
	}
	return all
}

// load gives the packet headroom, and nothing behind it, so that overreads panic.
func load(ip []byte) (*packet.Packet, packet.Fault) {
	frame := frames.Ethernet([6]byte{}, [6]byte{}, uint16(len(ip)%2), ip)
	p := &packet.Packet{Buf: slices.Clip(append(make([]byte, packet.Headroom), frame...))}
	return p, p.ParseFrame(packet.Headroom, len(p.Buf))
}

func parsed(t interface{ Fatalf(string, ...any) }, ip []byte) *packet.Packet {
	p, fault := load(ip)
	if fault != packet.OK {
		t.Fatalf("fault %d in %x", fault, ip)
	}
	return p
}

// FuzzParse compares the parser with gopacket's, wherever both accept a
// packet. Each refuses some that the other does not.
func FuzzParse(f *testing.F) {
	for _, s := range samples() {
		f.Add(s.IP())
		f.Add(frames.Header{}.ICMPError(frames.TooBig, 1300, s.Dst.Addr(), s.IP()))
		for _, part := range frames.Fragments(s.IP(), 1, 16) {
			f.Add(part)
		}
	}
	f.Fuzz(func(t *testing.T, ip []byte) {
		ip = frames.FixChecksums(bytes.Clone(ip))
		comparePlain(t, ip)
		p, fault := load(ip)
		if fault != packet.OK {
			if isPlain(ip) {
				t.Fatalf("fault %d in a plain packet", fault)
			}
			return
		}
		if src, dst := frames.Addresses(ip); p.Src.IP() != src || p.Dst.IP() != dst || frames.CheckHeader(p.IP()) != nil {
			t.Fatalf("accepted as %v, of %d bytes", p.Tuple, p.Len())
		}
		compareTransport(t, p, frames.Decode(p.IP()))
		if p.Class != packet.ICMP || !p.IsICMPError() {
			return
		}
		var quote, inner packet.Packet
		if ok := quote.ParseQuote(p); ok {
			inner.ParseInner(&quote)
			if quote.Class == packet.Segment {
				quote.Translate(new(quote.Reverse()))
			}
		}
	})
}

// isPlain reports whether ip is a valid segment without IP options or extensions.
func isPlain(ip []byte) bool {
	if frames.Check(ip) != nil {
		return false
	}
	if ip[0] == 0x45 {
		return ip[9] == packet.TCP || ip[9] == packet.UDP
	}
	src, dst := frames.Addresses(ip)
	reserved := netip.MustParsePrefix("::/64")
	return src.Is6() && (ip[6] == packet.TCP || ip[6] == packet.UDP) && !reserved.Contains(src) && !reserved.Contains(dst)
}

func compareTransport(t *testing.T, p *packet.Packet, decoded gopacket.Packet) {
	if v4, ok := decoded.NetworkLayer().(*layers.IPv4); ok && decoded.ErrorLayer() == nil && len(decoded.Layers()) <= 3 && v4 == decoded.Layers()[0] {
		if cut := v4.Flags&layers.IPv4MoreFragments != 0 || v4.FragOffset != 0; cut != (p.Class == packet.Fragment) || uint8(v4.Protocol) != p.Proto {
			t.Fatalf("class %d of protocol %d; gopacket: %v", p.Class, p.Proto, decoded)
		}
	}
	transport := decoded.TransportLayer()
	if p.Class != packet.Segment || transport == nil || decoded.ErrorLayer() != nil {
		return
	}
	same := false
	switch h := transport.(type) {
	case *layers.TCP:
		same = p.Proto == packet.TCP && uint16(h.SrcPort) == p.SrcPort && uint16(h.DstPort) == p.DstPort &&
			h.Seq == p.TCP().Seq() && h.Ack == p.TCP().Ack() && p.TCP().IsInitialSYN() == (h.SYN && !h.ACK && !h.RST && !h.FIN)
	case *layers.UDP:
		same = p.Proto == packet.UDP && uint16(h.SrcPort) == p.SrcPort && uint16(h.DstPort) == p.DstPort
	}
	if !same || !bytes.Equal(transport.LayerPayload(), p.Payload()) {
		t.Fatalf("%v with %x; gopacket: %v", p.Tuple, p.Payload(), decoded)
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	for _, s := range samples() {
		for ip := s.IP(); len(ip) > 0; {
			ip = ip[:len(ip)-1]
			if _, fault := load(ip); fault != packet.Malformed {
				t.Errorf("fault %d in %x", fault, ip)
			}
		}
	}
}

func TestExtensionHeaders(t *testing.T) {
	const hopByHop, routing, fragment, destination = 0, 43, 44, 60
	for name, c := range map[string]struct {
		chain []byte
		want  packet.Fault
	}{
		"all kinds, the fragment atomic": {[]byte{hopByHop, destination, routing, fragment, destination}, packet.OK},
		"eight":                          {bytes.Repeat([]byte{destination}, 8), packet.OK},
		"nine":                           {bytes.Repeat([]byte{destination}, 9), packet.Malformed},
		"hop-by-hop second":              {[]byte{destination, hopByHop}, packet.Malformed},
	} {
		s := samples()[4]
		next, rest := s.Proto, s.IP()[40:]
		for _, kind := range slices.Backward(c.chain) {
			next, rest = kind, append([]byte{next, 7: 0}, rest...)
		}
		p, fault := load(s.Wrap(s.Src.Addr(), s.Dst.Addr(), next, rest))
		if fault != c.want || fault == packet.OK && (p.Class != packet.Segment || p.Tuple != tupleOf(s) || !bytes.Equal(p.Payload(), s.Payload)) {
			t.Errorf("%s: fault %d, class %d, %v", name, fault, p.Class, p.Tuple)
		}
	}
}
