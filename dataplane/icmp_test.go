package dataplane_test

import (
	"bytes"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

var fresh, oneHop = frames.Header{}, frames.Header{TTL: 63}

// quotes are how much of a packet routers send back: the least, and all.
func (f family) quotes() []func([]byte) []byte {
	return []func([]byte) []byte{
		func(ip []byte) []byte { return ip[:f.headerSize+8] },
		func(ip []byte) []byte { return ip },
	}
}

func TestErrorsAreTranslatedWithTheirQuotes(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		r, relayed := s.start(t), counts{"icmp_relayed": 1}
		outside, inside := simulate.Router(front, s.vip), simulate.Router(back, s.vip)
		for _, proto := range protocols {
			f := r.open(proto, 4000)
			for _, quote := range s.quotes() {
				reply, sender := f.reply(ack, "lost"), outside
				if s.mode == "fullnat" {
					sender = s.snat
				}
				r.expect(r.feed(front, fresh.ICMPError(frames.TooBig, 1300, outside, quote(f.atClient(reply).IP()))), relayed,
					r.toBackend(oneHop.ICMPError(frames.TooBig, 1300, sender, quote(routed(reply).IP()))))

				request := f.request(ack, "lost")
				r.expect(r.feed(back, fresh.ICMPError(frames.PortUnreachable, 0, inside, quote(f.atBackend(request).IP()))), relayed,
					r.toClient(oneHop.ICMPError(frames.PortUnreachable, 0, s.vip, quote(routed(request).IP()))))
			}
			unknown := r.flow(proto, 4001)
			r.expect(r.feed(front, fresh.ICMPError(frames.TooBig, 1300, outside, unknown.atClient(f.reply(ack, "")).IP())), counts{"no_flow": 1})
		}
	})
}

func TestErrorsReachADirectBackendWithoutAFlow(t *testing.T) {
	each(t, setups("dsr", "ipip", "gre", "gue"), func(t *testing.T, s setup) {
		f, router, header := s.start(t).flow(packet.TCP, 4000), simulate.Router(front, s.vip), fresh
		if s.tunnels() {
			header = oneHop
		}
		for _, quote := range s.quotes() {
			lost := quote(f.atClient(f.reply(ack, "lost")).IP())
			sent := f.feed(front, fresh.ICMPError(frames.TooBig, 1300, router, lost))
			f.expect(sent, counts{"icmp_relayed": 1}, f.delivered(header.ICMPError(frames.TooBig, 1300, router, lost), 0, sent))
		}
		f.expectFlows(0)
	})
}

func TestAnExpiredTTLIsAnswered(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.UDP, 4000)
		request := f.request(0, "traceroute")
		request.TTL = 1
		if s.mode == "dsr" {
			f.send(request)
			return
		}
		f.expect(f.feed(front, request.IP()), counts{"ttl_exceeded": 1, "icmp_sent": 1}, f.toClient(fresh.ICMPError(frames.TimeExceeded, 0, s.vip, request.IP())))
		anError := frames.Header{TTL: 1}.ICMPError(frames.TooBig, 1300, s.client, f.atClient(f.reply(0, "")).IP())
		f.expect(f.feed(front, anError), counts{"ttl_exceeded": 1, "icmp_relayed": 1})
	})
}

func (f *flow) expectLimit(mtu int) {
	f.t.Helper()
	f.send(f.request(ack, "").WithSize(mtu))
	large := f.request(ack, "").WithSize(mtu + 1).IP()
	f.expect(f.feed(front, large), counts{"too_big": 1, "icmp_sent": 1}, f.toClient(fresh.ICMPError(frames.TooBig, mtu, f.vip, large)))
}

func TestWhatDoesNotFitIsAnsweredOrFragmented(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		s.network[back].MTU = 1400
		r := s.start(t)
		r.open(packet.TCP, 4000).expectLimit(1400 - s.overhead())
		f := r.open(packet.UDP, 4000)
		f.expectLimit(1400 - s.overhead())
		if s.family == ipv6 {
			return
		}
		large := f.request(0, "").WithSize(1500)
		large.MayFragment = true
		f.expectInFragments(f.feed(front, large.IP()), 1400, large)
		f.expectCounted(counts{"fragmented": 1})
	})
}

func (f *flow) expectInFragments(sent []simulate.Sent, mtu int, request frames.Segment) {
	f.t.Helper()
	parts := f.inner(sent)
	if want := f.atBackend(request).IP(); len(parts) == 0 || !bytes.Equal(frames.Reassemble(parts), want) {
		f.t.Fatalf("the fragments %x\ndo not make %x", parts, want)
	}
	for _, part := range parts {
		if len(part)+f.overhead() > mtu {
			f.t.Fatalf("a fragment takes %d bytes of %d", len(part)+f.overhead(), mtu)
		}
	}
}

func TestATunnelLearnsItsPathMTUForAWhile(t *testing.T) {
	each(t, setups("ipip", "gre", "gue"), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.TCP, 4000)
		outer := f.only(f.feed(front, f.request(ack, "").WithSize(1440).IP()))
		report := fresh.ICMPError(frames.TooBig, 1400, simulate.Router(back, s.outer.vip), outer)
		quoted := report[s.outer.headerSize+8+s.overhead():]
		f.expect(f.feed(back, report), counts{"icmp_sent": 1, "sent_via_kernel": 1},
			f.toClient(fresh.ICMPError(frames.TooBig, 1400-s.overhead(), s.vip, quoted)), simulate.Sent{Egress: simulate.Punted(back), Bytes: report})
		f.expectLimit(1400 - s.overhead())
		f.Advance(11 * time.Minute)
		f.expectLimit(1500 - s.overhead())
	})
}

func TestErrorsAreRateLimited(t *testing.T) {
	f := setups("nat")[0].start(t).open(packet.UDP, 4000)
	request := f.request(0, "")
	request.TTL = 1
	frame := f.frame(front, request.IP())
	for range 2 {
		for range 1500 {
			f.Feed(front, frame)
		}
		f.expectCounted(counts{"ttl_exceeded": 1500, "icmp_sent": 1000, "answers_suppressed": 500})
		f.Advance(time.Second)
	}
}

func TestAForgedReportCannotCrippleATunnel(t *testing.T) {
	f := setups("ipip")[0].start(t).open(packet.TCP, 4000)
	outer, router := f.only(f.feed(front, f.request(ack, "").IP())), simulate.Router(back, f.vip)
	others := fresh.Wrap(f.own, f.backend, uint8(f.protoInside), outer[f.overhead():]) // not from the tunnel's source
	f.feed(back, fresh.ICMPError(frames.TooBig, 1000, router, others))
	f.settle()
	f.expectLimit(1500 - f.overhead())

	f.feed(back, fresh.ICMPError(frames.TooBig, 68, router, outer))
	f.settle()
	f.expectLimit(576 - f.overhead())
}

func TestResetsAreRateLimited(t *testing.T) {
	f := setups("nat")[0].start(t).flow(packet.TCP, 4000)
	frame := f.frame(front, f.request(ack, "").IP())
	for range 10_500 {
		f.Feed(front, frame)
	}
	f.expectCounted(counts{"no_flow": 10_500, "resets_sent": 10_000, "answers_suppressed": 500})
}
