package packet_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

var be = binary.BigEndian

func tupleOf(s frames.Segment) packet.Tuple { return packet.NewTuple(s.Proto, s.Src, s.Dst) }

func drawEndpoint(t *rapid.T, is4 bool) netip.AddrPort {
	// Runs of zeros and ones are where carries go wrong.
	b := [16]byte(rapid.SliceOfN(rapid.OneOf(rapid.Byte(), rapid.Just[byte](0xff)), 16, 16).Draw(t, "address"))
	addr := netip.AddrFrom4([4]byte(b[:]))
	if !is4 {
		b[0] |= 0x20
		addr = netip.AddrFrom16(b)
	}
	return netip.AddrPortFrom(addr, rapid.Uint16().Draw(t, "port"))
}

func drawSegment(t *rapid.T, protocols ...uint8) frames.Segment {
	is4 := rapid.Bool().Draw(t, "IPv4")
	return frames.Segment{
		Header: frames.Header{TTL: rapid.Uint8Min(2).Draw(t, "TTL"), TrafficClass: rapid.Uint8().Draw(t, "class"), Options: rapid.Bool().Draw(t, "options")},
		Proto:  rapid.SampledFrom(protocols).Draw(t, "protocol"), Src: drawEndpoint(t, is4), Dst: drawEndpoint(t, is4),
		Flags: rapid.Uint8().Draw(t, "flags"), Seq: rapid.Uint32().Draw(t, "seq"), Ack: rapid.Uint32().Draw(t, "ack"),
		Payload: rapid.SliceOf(rapid.Byte()).Draw(t, "payload"),
	}
}

func expectBytes(t interface{ Fatalf(string, ...any) }, p *packet.Packet, want frames.Segment) {
	if !bytes.Equal(p.IP(), want.IP()) || p.Tuple != tupleOf(want) {
		t.Fatalf("%v\n got %x\nwant %x", p.Tuple, p.IP(), want.IP())
	}
}

func TestTranslatingEqualsBuildingAfresh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawSegment(t, packet.TCP, packet.UDP)
		s.Checksum = frames.Checksum(rapid.IntRange(0, 2).Draw(t, "checksum"))
		if s.Proto == packet.TCP && s.Checksum == frames.ChecksumAbsent {
			s.Checksum = frames.ChecksumValid
		}
		p := parsed(t, s.IP())
		p.FinishChecksum()
		if s.Checksum == frames.ChecksumPartial {
			s.Checksum = frames.ChecksumValid
		}
		expectBytes(t, p, s)
		s.Src, s.Dst, s.TTL = drawEndpoint(t, p.Is4()), drawEndpoint(t, p.Is4()), s.TTL-1
		p.Translate(new(tupleOf(s)))
		p.DecrementTTL()
		expectBytes(t, p, s)
	})
}

// Trying every port produces every checksum, including the two zeros of RFC 1624.
func TestTranslatingToEveryChecksum(t *testing.T) {
	for _, s := range samples() {
		p, to := parsed(t, s.IP()), tupleOf(s)
		field, zero, zeros := p.Transport()[16:], uint16(0), 0
		if s.Proto == packet.UDP {
			field, zero = p.Transport()[6:], 0xffff
		}
		for port := range 0xffff {
			to.DstPort = uint16(port)
			p.Translate(&to)
			if be.Uint16(field) == ^zero {
				t.Fatalf("%v has the checksum %#x", to, ^zero)
			}
			if be.Uint16(field) == zero {
				s.Dst, zeros = to.Destination(), zeros+1
				expectBytes(t, p, s)
			}
		}
		if zeros != 1 {
			t.Errorf("%v: the checksum was %#x for %d ports", to, zero, zeros)
		}
	}
}

func TestRFC1624ExampleInAPacket(t *testing.T) {
	s := samples()[0]
	s.Src = netip.AddrPortFrom(s.Src.Addr(), 0x5555)
	p := parsed(t, s.IP())
	be.PutUint16(p.Transport()[16:], 0xdd2f)
	to := p.Tuple
	to.SrcPort = 0x3285
	p.Translate(&to)
	if be.Uint16(p.Transport()[16:]) != 0 {
		t.Errorf("the checksum is %x", p.Transport()[16:18])
	}
}

func TestEditingTCPEqualsBuildingAfresh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, before := drawSegment(t, packet.TCP), rapid.IntRange(0, 4).Draw(t, "NOPs in front")
		withMSS := func(mss uint16) []byte {
			return append(be.AppendUint16(append(bytes.Repeat([]byte{1}, before), 2, 4), mss), make([]byte, 4-before)...)
		}
		offered, limit := rapid.Uint16().Draw(t, "offered"), rapid.Uint16().Draw(t, "most")
		s.TCPOptions = withMSS(offered)
		p := parsed(t, s.IP())
		s.TCPOptions, s.Seq, s.Ack = withMSS(min(offered, limit)), rapid.Uint32().Draw(t, "new seq"), rapid.Uint32().Draw(t, "new ack")
		p.TCP().ClampMSS(limit)
		p.TCP().SetSeq(s.Seq)
		p.TCP().SetAck(s.Ack)
		expectBytes(t, p, s)
		s.Payload = nil
		p.DropPayload()
		expectBytes(t, p, s)
	})
}

func TestPrependingEqualsBuildingAfresh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, data := drawSegment(t, packet.UDP), rapid.SliceOfN(rapid.Byte(), 0, packet.MaxProxyHeaderSize).Draw(t, "data")
		data = data[:len(data)&^1]
		if rapid.Bool().Draw(t, "no checksum") {
			s.Checksum = frames.ChecksumAbsent
		}
		p := parsed(t, s.IP())
		p.PrependPayload(data)
		s.Payload = slices.Concat(data, s.Payload)
		expectBytes(t, p, s)
	})
}

func TestFragmentsFitAndAddUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, limit := drawSegment(t, packet.TCP, packet.UDP), rapid.IntRange(68, 1500).Draw(t, "limit")
		s.MayFragment = true
		s = s.WithSize(limit + rapid.IntRange(1, 2000).Draw(t, "excess"))
		whole, piece := parsed(t, s.IP()), packet.Packet{Buf: make([]byte, 2000)}
		var parts [][]byte
		for offset, ok := 0, false; len(parts) == 0 || offset != 0; {
			offset, ok = piece.BuildFragment(whole, offset, limit, 9)
			if !ok || piece.Len() > limit || frames.CheckHeader(piece.IP()) != nil {
				t.Fatalf("%t, %x", ok, piece.IP())
			}
			parts = append(parts, bytes.Clone(piece.IP()))
		}
		if !bytes.Equal(frames.Reassemble(parts), s.IP()) {
			t.Fatalf("the parts are %x", parts)
		}
	})
}

func TestFragmentsRepeatTheHeadersThatRoutersRead(t *testing.T) {
	const hop, routing, atomic, options, none = 0, 43, 44, 60, 59
	chain := func(kinds ...byte) (headers []byte) {
		for _, next := range kinds[1:] {
			headers = append(headers, next, 0, 0, 0, 0, 0, 0, 0)
		}
		return headers
	}
	src, dst, payload := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2"), bytes.Repeat([]byte{7}, 200)
	for _, c := range []struct{ whole, repeated, cut []byte }{
		{[]byte{options}, nil, []byte{options}},
		{[]byte{hop, options}, []byte{hop}, []byte{options}},
		{[]byte{hop, options, routing, options}, []byte{hop, options, routing}, []byte{options}},
		{[]byte{hop, atomic, options}, []byte{hop}, []byte{options}},
		{[]byte{atomic}, nil, nil},
	} {
		whole := parsed(t, frames.Header{}.Wrap(src, dst, c.whole[0], append(chain(append(c.whole, none)...), payload...)))
		front, rest := append(c.repeated, atomic), append(c.cut, none)
		data, piece := append(chain(rest...), payload...), packet.Packet{Buf: make([]byte, 1000)}
		for offset, next := 0, -1; next != 0; offset = next {
			next, _ = piece.BuildFragment(whole, offset, 160, 9)
			field, end := offset, len(data)
			if next != 0 {
				field, end = offset|1, next
			}
			header := be.AppendUint32(be.AppendUint16([]byte{rest[0], 0}, uint16(field)), 9)
			if want := (frames.Header{}).Wrap(src, dst, front[0], slices.Concat(chain(front...), header, data[offset:end])); !bytes.Equal(piece.IP(), want) {
				t.Fatalf("with headers %d, at %d:\n got %x\nwant %x", c.whole, offset, piece.IP(), want)
			}
		}
	}
}

func TestSegmentsThatMayBeFragmentedShareNoID(t *testing.T) {
	s := frames.Segment{Proto: packet.TCP, Src: netip.MustParseAddrPort("192.0.2.1:1"), Dst: netip.MustParseAddrPort("192.0.2.2:2"), Seq: 10}
	s.MayFragment = true
	template, piece, ids := parsed(t, s.IP()), packet.Packet{Buf: make([]byte, 1000)}, map[uint16]bool{}
	for offset := uint32(0); offset < packet.MaxSize; offset += 1160 {
		piece.BuildFromTemplate(template, packet.ACK, s.Seq+offset, nil)
		if ids[piece.ID4()] || frames.Check(piece.IP()) != nil {
			t.Fatalf("after the IDs %v comes %x", ids, piece.IP())
		}
		ids[piece.ID4()] = true
	}
}
