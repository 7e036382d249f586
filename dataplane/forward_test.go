package dataplane_test

import (
	"net/netip"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

func TestEveryModeRewritesEveryShapeOfPacket(t *testing.T) {
	shapes := []func(*frames.Segment){
		func(*frames.Segment) {},
		func(s *frames.Segment) { s.Payload = nil },
		func(s *frames.Segment) { *s = s.WithSize(1401) },
		func(s *frames.Segment) { s.Options = true },
		func(s *frames.Segment) { s.TrafficClass, s.FlowLabel, s.MayFragment = 0xba, 0x12345, true },
		func(s *frames.Segment) { s.TTL = 2 },
		func(s *frames.Segment) { s.TCPOptions = []byte{1, 1, 8, 10, 11: 9} },
		func(s *frames.Segment) { s.Checksum = frames.ChecksumPartial },
		func(s *frames.Segment) {
			if s.Proto == packet.UDP && s.Src.Addr().Is4() {
				s.Checksum = frames.ChecksumAbsent
			}
		},
	}
	each(t, setups(), func(t *testing.T, s setup) {
		for _, s.network = range []simulate.Network{{}, {front: {VLAN: 7}}, {back: {VLAN: 4094}}} {
			r := s.start(t)
			for _, proto := range protocols {
				f := r.open(proto, 4000)
				for _, shape := range shapes {
					request := f.request(ack|psh, "ask")
					shape(&request)
					f.send(request)
					reply := f.reply(ack|psh, "tell")
					shape(&reply)
					f.answer(reply)
				}
			}
			r.expectFlows(2)
		}
	})
}

func TestTrafficIsCountedWithoutPadding(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.UDP, 4000)
		request := f.request(0, "x")
		sent := f.Feed(front, append(f.frame(front, request.IP()), 0xee, 0xee, 0xee))
		f.expect(sent, nil, f.delivered(f.atBackend(request).IP(), 0, sent))

		empty := uint64(s.headerSize + 8)
		want := workerio.Traffic{Flows: 1, PacketsIn: 3, BytesIn: 3*empty + 1}
		if s.translates() {
			want.PacketsOut, want.BytesOut = 1, empty
		}
		key := packet.NewTuple(packet.UDP, f.from, f.service())
		if got, tracked := f.Listener(f.Snapshot.Addresses.Listener(&key).ID); got != want || tracked != 1 || f.Backend(0) != want {
			t.Errorf("the listener has %+v and %d flows, the backend %+v; want %+v", got, tracked, f.Backend(0), want)
		}
	})
}

func TestBadPacketsAreDroppedByName(t *testing.T) {
	from := func(src string) func(frames.Segment) []byte {
		return func(s frames.Segment) []byte { s.Src = netip.AddrPortFrom(addr(src), 4000); return s.IP() }
	}
	patched := func(at int, value ...byte) func(frames.Segment) []byte {
		return func(s frames.Segment) []byte {
			s.Options = true
			ip := s.IP()
			copy(ip[at:], value)
			return frames.FixChecksums(ip)
		}
	}
	cut := func(s frames.Segment) []byte { ip := s.IP(); return ip[:len(ip)-1] }
	for _, c := range []struct {
		name    string
		family  family
		corrupt func(frames.Segment) []byte
		reason  string
	}{
		{"cut short", ipv4, cut, "malformed"},
		{"cut short", ipv6, cut, "malformed"},
		{"header checksum", ipv4, func(s frames.Segment) []byte { ip := s.IP(); ip[10]++; return ip }, "bad_checksum"},
		{"header of 16 bytes", ipv4, patched(0, 0x44), "malformed"},
		{"option past the header", ipv4, patched(21, 5), "malformed"},
		{"extension past the packet", ipv6, patched(41, 9), "malformed"},
		{"TCP offset too small", ipv4, patched(24+12, 0x40), "malformed"},
		{"TCP offset past the packet", ipv6, patched(48+12, 0xf0), "malformed"},
		{"loose source route", ipv4, patched(20, 131), "source_routed"},
		{"routing header", ipv6, patched(6, 43), "source_routed"},
		{"from loopback", ipv4, from("127.0.0.1"), "martian"},
		{"from multicast", ipv4, from("224.0.0.1"), "martian"},
		{"from the VIP", ipv4, from("198.51.100.10"), "martian"},
		{"from the host", ipv6, from("fd00:1::1"), "martian"},
		{"from link-local", ipv6, from("fe80::1"), "martian"},
		{"from a mapped address", ipv6, from("::ffff:203.0.113.5"), "malformed"},
	} {
		t.Run(c.family.name+"/"+c.name, func(t *testing.T) {
			f := setup{mode: "nat", family: c.family, outer: c.family}.start(t).flow(packet.TCP, 4000)
			f.expect(f.feed(front, c.corrupt(f.request(syn, ""))), counts{c.reason: 1})
			f.expectFlows(0)
		})
	}
}

func TestAFullTXRingIsCounted(t *testing.T) {
	f := setups("dsr")[0].start(t).open(packet.TCP, 4000)
	f.Congested = true
	f.expect(f.feed(front, f.request(ack, "").IP()), counts{"tx_ring_full": 1})
}

func TestABackendBehindARouterIsReachedThroughIt(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		s.outer.backend = s.faraway
		f := s.start(t).flow(packet.TCP, 4000)
		f.seenAs = f.from
		request := f.request(syn, "")
		f.expect(f.feed(front, request.IP()), nil, f.leaving(back, simulate.Router(back, s.faraway), f.atBackend(request).IP()))
	})
}

func TestRepliesOutsideAnyFlow(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		f.seenAs = f.from
		direct := f.reply(ack, "to a client that asked the backend itself")
		f.expectHandedBack(back, direct.IP())
		direct.Dst = netip.AddrPortFrom(s.ownBehind, 40000)
		f.expectHandedBack(back, direct.IP())
		direct.Dst = netip.AddrPortFrom(s.ownBehind, 0xff00)
		f.expect(f.feed(back, direct.IP()), nil, simulate.Sent{Egress: simulate.Prober, Bytes: direct.IP()})
	})
	each(t, setups("fullnat"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		f.seenAs = netip.AddrPortFrom(s.snat, 2000)
		late := f.reply(ack, "")
		f.expect(f.feed(back, late.IP()), counts{"no_flow": 1, "resets_sent": 1}, f.toBackend(reset(late.Dst, late.Src, rst, late.Ack, 0)))
		f.expect(f.feed(back, f.reply(rst, "").IP()), counts{"no_flow": 1})
	})
}

func TestMSSIsClamped(t *testing.T) {
	mss := func(s frames.Segment, size uint16) frames.Segment {
		s.TCPOptions = be.AppendUint16([]byte{2, 4}, size)
		return s
	}
	each(t, setups(), func(t *testing.T, s setup) {
		s.tcpKeys = ", max_mss: 1200"
		r := s.start(t)
		for offered, want := range map[uint16]uint16{1460: 1200, 1000: 1000} {
			f := r.flow(packet.TCP, offered)
			sent := f.feed(front, mss(f.request(syn, ""), offered).IP())
			f.learn(sent)
			f.expect(sent, nil, f.delivered(f.atBackend(mss(f.request(syn, ""), want)).IP(), 0, sent))
			f.clientSeq++
			if s.translates() {
				f.expect(f.feed(back, mss(f.reply(syn|ack, ""), offered).IP()), nil, f.toClient(f.atClient(mss(f.reply(syn|ack, ""), want)).IP()))
			}
		}
	})
}

func TestACoalescedSegmentIsCutUp(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.TCP, 4000)
		whole := f.request(ack|psh|fin, "").WithSize(4000)
		sent, rest := f.feed(front, whole.IP()), whole.Payload
		var want []simulate.Sent
		for piece := whole; len(rest) > 0; piece.Seq = next(piece) {
			size := min(len(rest), 1200-s.headerSize-20)
			piece.Flags, piece.Payload, rest = ack, rest[:size], rest[size:]
			if len(rest) == 0 {
				piece.Flags = whole.Flags
			}
			want = append(want, f.delivered(f.atBackend(piece).IP(), 0, sent))
		}
		f.expect(sent, nil, want...)
	})
}

func TestTunnelEntropyFollowsTheFlow(t *testing.T) {
	each(t, setups("gue"), func(t *testing.T, s setup) {
		r, ports, labels := s.start(t), map[uint16]bool{}, map[uint32]bool{}
		for port := range uint16(32) {
			ip := r.flow(packet.UDP, 4000+port).request(0, "").IP()
			first := r.feed(front, ip)
			r.expect(r.feed(front, ip), nil, first...)
			ports[be.Uint16(r.only(first)[s.outer.headerSize:])], labels[be.Uint32(r.only(first))] = true, true
		}
		if len(ports) < 28 || s.outer == ipv6 && len(labels) < 28 {
			t.Errorf("32 flows have %d source ports and %d flow labels", len(ports), len(labels))
		}
	})
}
