package packet_test

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

type failer interface{ Fatalf(string, ...any) }

// comparePlain checks the fast path against the general one, with and without a VLAN tag.
func comparePlain(t failer, ip []byte) {
	for vlan := range uint16(2) {
		for _, first := range []byte{0x45, 0x60} {
			header := frames.Ethernet([6]byte{}, [6]byte{}, vlan, []byte{first})
			frame := slices.Concat(header[:packet.EthernetSize+vlan*packet.VLANTagSize], ip, make([]byte, 4))
			buffer, end := slices.Concat(make([]byte, packet.Headroom), frame, bytes.Repeat([]byte{0x55}, 64)), packet.Headroom+len(frame)
			quick, general := packet.Packet{Buf: bytes.Clone(buffer), End: end}, packet.Packet{Buf: buffer}
			plain := quick.ParsePlain(packet.Headroom, packet.MaxSize)
			if plain == nil {
				if isPlain(ip) && ip[0]>>4 == first>>4 && frames.Decode(ip).TransportLayer() != nil {
					t.Fatalf("%x did not pass as plain", frame)
				}
				continue
			}
			quick.FinishPlain(plain)
			if fault := general.ParseFrame(packet.Headroom, end); fault != packet.OK || general.Class != packet.Segment {
				t.Fatalf("%x passed as plain", frame)
			}
			general.FinishChecksum()
			if !reflect.DeepEqual(quick, general) {
				t.Fatalf("read as %+v, not as %+v", quick, general)
			}
			if general.TTL() > 1 && general.Len() < packet.MaxSize-packet.Headroom {
				comparePlainRewrites(t, &general, vlan)
			}
		}
	}
}

// comparePlainRewrites sends a plain packet through NAT and through every tunnel. The new
// values come from the packet, so that a fuzzer can choose them.
func comparePlainRewrites(t failer, p *packet.Packet, vlan uint16) {
	dstMAC, srcMAC := [6]byte{1, 2, 3, 4, 5, 6}, [6]byte{7, 8, 9, 10, 11, 12}
	ethernet := packet.NewEthernet(&dstMAC, &srcMAC, vlan^1)
	compare := func(slowly func(*packet.Packet), quickly func(*packet.Packet, *packet.Plain) (start int)) {
		general, quick := *p, *p
		general.Buf, quick.Buf = bytes.Clone(p.Buf), bytes.Clone(p.Buf)
		general.DecrementTTL()
		slowly(&general)
		want := general.Buf[general.PrependEthernet(&dstMAC, &srcMAC, vlan^1):general.End]
		if got := quick.Buf[quickly(&quick, quick.ParsePlain(packet.Headroom, packet.MaxSize)):quick.End]; !bytes.Equal(got, want) {
			t.Fatalf("%x\nleft as %x\nand not as %x", p.IP(), got, want)
		}
	}
	to := packet.Tuple{Src: p.Dst, Dst: p.Dst, SrcPort: p.DstPort, DstPort: ^p.DstPort, Proto: p.Proto}
	compare(func(p *packet.Packet) { p.Translate(&to) }, func(p *packet.Packet, h *packet.Plain) int {
		if h.Is4() {
			h.Translate4(to.To4())
		} else {
			h.Translate6(&to.Src, &to.Dst, to.To4().Ports)
		}
		return p.Net - h.ReplaceEthernet(&ethernet)
	})
	entropy, port := uint32(p.Src.Lo), p.SrcPort
	for _, high := range []uint64{0, p.Src.Hi | 1} {
		src, dst := packet.Addr{Hi: high, Lo: p.Dst.Lo}, packet.Addr{Hi: high, Lo: ^p.Src.Lo}
		for _, tunnel := range []packet.Tunnel{packet.IPIP, packet.GRE, packet.GUE} {
			if high == 0 {
				src, dst = packet.Addr4(uint32(src.Lo)), packet.Addr4(uint32(dst.Lo))
			}
			encapsulate := func(p *packet.Packet) { p.Encapsulate(tunnel, src, dst, port, entropy) }
			compare(encapsulate, func(p *packet.Packet, h *packet.Plain) int {
				return p.EncapsulatePlain(h, tunnel, &src, &dst, port, entropy, &ethernet)
			})
			if tunnel == packet.IPIP && p.Is4() && dst.Is4() {
				compare(encapsulate, func(p *packet.Packet, h *packet.Plain) int { return p.Net - h.EncapsulateIPIP(src, dst, &ethernet) })
			}
		}
	}
}

func TestPlainPacketsAreReadAndRewrittenAsAnyOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawSegment(t, packet.TCP, packet.UDP)
		s.Options, s.Checksum = false, frames.Checksum(rapid.IntRange(0, 2).Draw(t, "checksum"))
		comparePlain(t, s.IP())
	})
}

// Trying every port produces every checksum, in NAT and in GUE.
func TestPlainRewritesToEveryChecksum(t *testing.T) {
	for _, s := range samples() {
		if s.Options || s.Proto != packet.UDP || s.Src.Addr().Is4() {
			continue
		}
		frame := frames.Ethernet([6]byte{}, [6]byte{}, 0, s.IP())
		p := packet.Packet{Buf: slices.Concat(make([]byte, packet.Headroom), frame, make([]byte, 64))}
		p.ParseFrame(packet.Headroom, packet.Headroom+len(frame))
		for port := range 1 << 16 {
			to := p.Tuple
			to.SrcPort = uint16(port)
			p.Translate(&to)
			comparePlainRewrites(t, &p, 0)
		}
	}
}
