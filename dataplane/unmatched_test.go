package dataplane_test

import (
	"bytes"
	"net/netip"
	"testing"

	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

func (r *rig) expectHandedBack(port uint8, ip []byte) {
	r.t.Helper()
	r.expect(r.feed(port, ip), counts{"sent_via_kernel": 1}, simulate.Sent{Egress: simulate.Punted(port), Bytes: ip})
}

// punted fails if a packet went any other way.
func (r *rig) punted(port uint8, packets ...[]byte) (parts [][]byte) {
	r.t.Helper()
	for _, sent := range r.feed(port, packets...) {
		if sent.Egress != simulate.Punted(port) || len(sent.Bytes) > rawip.MaxInjected {
			r.t.Fatalf("%d bytes left by %d", len(sent.Bytes), sent.Egress)
		}
		parts = append(parts, sent.Bytes)
	}
	return parts
}

func TestFragmentsForTheHostReturnByTheirOwnLink(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		s.vip, s.network[front].VLAN = s.own, 100 // the host holds every VIP
		r := s.start(t)
		for _, port := range []uint8{front, back} {
			for _, proto := range protocols {
				other := large(r.flow(proto, 4000).request(syn, ""))
				other.Dst = netip.AddrPortFrom(s.vip, 22)
				if got := r.punted(port, frames.Fragments(other.IP(), 7, 1200)...); len(got) != 3 || !bytes.Equal(frames.Reassemble(got), other.IP()) {
					t.Errorf("the kernel got %x", got)
				}
			}
		}
	})
}

func TestErrorsAboutNoFlowAreNotRelayed(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.UDP, 4000)
		f.seenAs = f.from
		inside := s.faraway.Next()
		misaddressed := fresh.ICMPError(frames.PortUnreachable, 0, s.client, frames.Segment{Proto: packet.UDP, Src: netip.AddrPortFrom(inside, 1), Dst: f.from}.IP())
		copy(misaddressed[s.headerSize+8:], f.atClient(f.reply(0, "")).IP()) // it is steered by what it quotes
		f.expectHandedBack(front, frames.FixChecksums(misaddressed))

		direct := f.request(0, "")
		direct.Src, direct.Dst = netip.AddrPortFrom(inside, 1), f.server()
		f.expectHandedBack(front, fresh.ICMPError(frames.PortUnreachable, 0, s.client, direct.IP()))
	})
}

func TestJumboFramesArePuntedInSegments(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		s.network[back].MTU = 9000
		r := s.start(t)
		stream, datagrams := r.flow(packet.TCP, 4000), r.flow(packet.UDP, 4000)
		stream.seenAs, datagrams.seenAs = stream.from, datagrams.from
		segment, datagram, carried := stream.reply(ack, "").WithSize(9000), datagrams.reply(0, "").WithSize(9000), 0
		for _, part := range r.punted(back, segment.IP()) {
			carried += len(frames.Decode(part).TransportLayer().LayerPayload())
		}
		if joined := frames.Reassemble(r.punted(back, datagram.IP())); carried != len(segment.Payload) || len(joined) != 9000 {
			t.Errorf("the kernel got %d bytes of the stream, and a datagram of %d", carried, len(joined))
		}
	})
}

// The source is forged: it is none of the host's addresses, but the kernel takes packets for it.
func TestNoAnswerEntersTheHostByTheRawSocket(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		s.client = s.own.Prev()
		f := s.start(t).flow(packet.UDP, 22)
		f.send(f.request(0, "echo this"))
		f.expect(f.feed(back, f.reply(0, "echo this").IP()), counts{"martian": 1})
	})
}

func TestAPriorityDoesNotHideAFramesLink(t *testing.T) {
	s := setups("nat")[0]
	s.network[back].VLAN = 100
	f := s.start(t).flow(packet.UDP, 4000)
	f.seenAs = f.from
	direct := f.reply(0, "").IP()
	frame := f.frame(back, direct)
	frame[packet.EthernetSize] |= 5 << 5
	f.expect(f.Feed(back, frame), counts{"sent_via_kernel": 1}, simulate.Sent{Egress: simulate.Punted(back), Bytes: direct})
}
