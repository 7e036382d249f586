package dataplane_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/policy/acl/acltest"
	"example.com/fwd/internal/wire/packet"
)

func (s setup) withKeys(format string, args ...any) setup {
	s.serviceKeys += ", " + fmt.Sprintf(format, args...)
	return s
}

func (r *rig) block(client netip.Addr) {
	r.t.Helper()
	if err := r.Block(netip.PrefixFrom(client, client.BitLen())); err != nil {
		r.t.Fatal(err)
	}
}

// neighbour is a flow of a client that counts as another source.
func (r *rig) neighbour(proto uint8, n byte) *flow {
	f, octets := r.flow(proto, 4000), r.client.AsSlice()
	octets[len(octets)/2-1] += n
	client, _ := netip.AddrFromSlice(octets)
	f.from = netip.AddrPortFrom(client, 4000)
	return f
}

func (f *flow) expectSilence(s frames.Segment, reason string) {
	f.t.Helper()
	f.expect(f.feed(front, s.IP()), counts{reason: 1})
}

func TestARefusedClientGetsNothingThroughAndNoAnswer(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		if s.translates() {
			s.tcpKeys = ", syn_proxy: on"
		}
		r := s.start(t)
		expectRejected := func(reason string) {
			t.Helper()
			stream, datagrams := r.flow(packet.TCP, 4000), r.flow(packet.UDP, 4000)
			for _, flags := range []uint8{syn, ack, fin | ack, rst} {
				stream.expectSilence(stream.request(flags, ""), reason)
			}
			datagrams.expectSilence(datagrams.request(0, ""), reason)
			r.expect(r.feed(front, fresh.ICMPError(frames.TooBig, 1300, simulate.Router(front, s.client), stream.atClient(stream.reply(ack, "")).IP())), counts{reason: 1})
			pieces := frames.Fragments(large(datagrams.request(0, "")).IP(), 1, 1200)
			want := counts{reason: uint64(len(pieces)), "reassembled": 1}
			if reason == "blocked" {
				delete(want, "reassembled")
			}
			r.expect(r.feed(front, pieces...), want)
			r.expectFlows(0)
		}
		r.reload(s.withKeys("deny: %q", s.client))
		expectRejected("denied_prefix")
		r.reload(s.withKeys("allow: %q", s.client.Next()))
		expectRejected("denied_unlisted")
		database := acltest.Countries(t, map[string]string{"203.0.113.0/24": "DE", "2001:db8:c::/48": "DE"})
		if err := r.Reload(s.withKeys("deny_countries: DE").config() + "geoip_file: " + database); err != nil {
			t.Fatal(err)
		}
		expectRejected("denied_country")
		r.reload(s.withKeys("allow: %q", s.client))
		r.block(s.client)
		expectRejected("blocked")
	})
}

func TestAnAllowListLetsRoutersReportOnItsClients(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r := s.withKeys("allow: %q", s.client).start(t)
		f, router := r.open(packet.TCP, 4000), simulate.Router(front, s.client)
		report := fresh.ICMPError(frames.TooBig, 1300, router, f.atClient(f.reply(ack, "")).IP())
		r.only(r.feed(front, report))
		r.expectCounted(counts{"icmp_relayed": 1})
		r.block(router)
		r.expect(r.feed(front, report), counts{"blocked": 1})
	})
}

func TestNewRulesEndTheFlowsThatTheyDeny(t *testing.T) {
	each(t, append(setups("nat", "fullnat", "dsr"), proxied()...), func(t *testing.T, s setup) {
		s.dataplaneKeys = ", max_flows: 1024"
		r := s.start(t)
		for port := range uint16(300) { // more than one step of the pass
			r.feed(front, r.flow(packet.UDP, 5000+port).request(0, "").IP())
		}
		other := r.neighbour(packet.UDP, 1).request(0, "").IP()
		r.only(r.feed(front, other))
		r.reload(s.withKeys("deny: %q", s.client))
		talker := r.flow(packet.UDP, 5299)
		talker.expectSilence(talker.request(0, ""), "denied_prefix")
		r.expectFlows(300)
		r.Advance(0)
		r.expectFlows(1)
		r.only(r.feed(front, other))
	})
}

func TestBothEndsOfABlockedConnectionAreReset(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		r := s.start(t)
		busy := r.open(packet.TCP, 4000)
		idle := r.open(packet.TCP, 4001)
		r.block(s.client)
		more := busy.request(ack, "more")
		r.expect(r.feed(front, more.IP()), counts{"blocked": 1, "flows_reset": 1, "resets_sent": 1}, append(busy.resets(), busy.rejection(more))...)
		r.expect(r.Advance(0), counts{"flows_reset": 1}, idle.resets()...)

		// A client that missed its reset gets another, and a new connection gets nothing.
		idle.expectRejected(idle.request(ack, "more"), counts{"blocked": 1})
		idle.expectSilence(idle.request(syn, ""), "blocked")
		idle.expectSilence(idle.request(ack, ""), "blocked")
		r.expectFlows(0)
	})
}

func TestPacketsAreCheckedUntilEveryWorkerHasSweptForNewRules(t *testing.T) {
	s := setups("dsr")[0]
	b, err := simulate.New(simulate.Options{Config: s.config(), Workers: 2})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	quick, slow := &rig{s, b, b.Worker(0), t, counts{}}, &rig{s, b, b.Worker(1), t, counts{}}
	before := b.Snapshot
	quick.block(s.client)
	after := b.Snapshot
	quick.Advance(0)

	b.Snapshot = before
	slow.only(slow.feed(front, slow.flow(packet.UDP, 4000).request(0, "").IP()))
	slow.only(slow.feed(front, slow.flow(packet.UDP, 4001).request(0, "").IP()))
	b.Snapshot = after
	f := quick.flow(packet.UDP, 4000)
	f.expectSilence(f.request(0, ""), "blocked")
	slow.Advance(0)
	quick.Advance(0)
	quick.expectFlows(0)
	if after.ACL.Enforced.Load() != 2 {
		t.Error("every packet is still being judged")
	}
}

func TestNewFlowsAreLimited(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r := s.withKeys("rate_limits: {flows_per_source: 2/s, flows: 3/s}").start(t)
		first := r.open(packet.UDP, 4000)
		r.open(packet.UDP, 4001)
		third, late := r.flow(packet.UDP, 4002), r.neighbour(packet.UDP, 2)
		third.expectSilence(third.request(0, ""), "source_flow_limit")
		r.only(r.feed(front, r.neighbour(packet.UDP, 1).request(0, "").IP()))
		late.expectSilence(late.request(0, ""), "service_flow_limit")
		first.send(first.request(0, "goes on"))
		r.Advance(time.Second / 2)
		third.handshake()
		r.expectFlows(4)
	})
}

func TestConnectionsMetInMidstreamGoOnBeyondTheLimit(t *testing.T) {
	r := setups("dsr")[0].withKeys("rate_limits: {flows: 1/s}").start(t)
	for port := range uint16(3) {
		r.only(r.feed(front, r.flow(packet.TCP, 4000+port).request(ack, "").IP()))
	}
	r.expectCounted(counts{"sent_stateless": 2})
	r.expectFlows(1)
}

func TestForgedSYNsLeaveHalfOfAServicesFlowsToRealClients(t *testing.T) {
	r := setups("nat")[0].withKeys("rate_limits: {flows: 4/s}").start(t)
	for n := range byte(20) {
		r.feed(front, r.neighbour(packet.TCP, n+1).request(syn, "").IP())
	}
	r.expectFlows(2)
	for port := range uint16(3) {
		f := r.flow(packet.TCP, 4000+port)
		const sequenceAt = 20 + 4
		f.backendSeq = be.Uint32(r.only(r.feed(front, f.request(syn, "").IP()))[sequenceAt:]) + 1
		f.clientSeq++
		r.feed(front, f.request(ack, "").IP())
	}
	r.expectFlows(4)
	if r.Drops()["service_flow_limit"] != 1 {
		t.Errorf("dropped %v", r.Drops())
	}
}

func TestPacketsAreLimited(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r := s.withKeys("rate_limits: {packets_per_source: 5/s, packets: 8/s}").start(t)
		other, late := r.neighbour(packet.UDP, 1), r.neighbour(packet.UDP, 2)
		r.only(r.feed(front, other.request(0, "").IP()))
		f := r.open(packet.UDP, 4000)
		for range 3 {
			f.send(f.request(0, ""))
			f.answer(f.reply(0, "replies are free"))
		}
		f.expectSilence(f.request(0, ""), "source_packet_limit")
		late.expectSilence(late.request(0, ""), "service_packet_limit") // what is left is for flows
		r.only(r.feed(front, other.request(0, "").IP()))
		r.only(r.feed(front, other.request(0, "").IP()))
		other.expectSilence(other.request(0, ""), "service_packet_limit")
		r.Advance(time.Second / 5)
		f.send(f.request(0, ""))
	})
}

func TestBandwidthIsPolicedInBothDirections(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr", "gue"), func(t *testing.T, s setup) {
		r := s.withKeys("rate_limits: {bandwidth: 8kbit/s}").start(t)
		f, passed := r.open(packet.UDP, 4000), 0
		kilobyte := strings.Repeat("x", 1000)
		for i := range 40 {
			side, p := uint8(front), f.request(0, kilobyte)
			if s.translates() && i%2 == 1 {
				side, p = back, f.reply(0, kilobyte)
			}
			passed += len(r.feed(side, p.IP()))
		}
		r.expect(nil, counts{"bandwidth_limit": 25})
		if passed != 15 {
			t.Errorf("%d datagrams passed, want the 15 that fit into 16 KiB", passed)
		}
		f.expectSilence(f.request(0, kilobyte), "bandwidth_limit")
		late := r.neighbour(packet.UDP, 1)
		late.expectSilence(late.request(0, kilobyte), "bandwidth_limit")
		r.Advance(200 * time.Millisecond)
		f.send(f.request(0, kilobyte)) // it has stalled, and gets the reserve
		f.expectSilence(f.request(0, kilobyte), "bandwidth_limit")
		r.open(packet.TCP, 4001)
	})
}

func TestACLChecksDoNotAllocate(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r := s.start(t)
		r.reload(s.withKeys("deny: %q, rate_limits: {flows_per_source: 1/s, packets_per_source: 3/s}", r.neighbour(packet.UDP, 1).from.Addr()))
		r.block(r.neighbour(packet.UDP, 2).from.Addr())
		var batch [][]byte
		for n := range byte(4) {
			batch = append(batch, r.frame(front, r.neighbour(packet.UDP, n).request(0, "").IP()), r.frame(front, r.flow(packet.UDP, 4000+uint16(n)).request(0, "").IP()))
		}
		r.expectNoAllocation(func() {
			r.Feed(front, batch...)
			r.Advance(time.Hour)
		}, "blocked", "denied_prefix", "source_flow_limit", "source_packet_limit")
	})
}
