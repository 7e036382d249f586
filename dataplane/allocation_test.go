package dataplane_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

// expectNoAllocation fails on a single allocation in a second run, and unless
// the paths with these counters were taken.
func (r *rig) expectNoAllocation(run func(), paths ...string) {
	r.t.Helper()
	const attempts = 3 // other goroutines' allocations count too, but do not repeat
	allocations := 1.0
	for i := 0; i < attempts && allocations != 0; i++ {
		allocations = testing.AllocsPerRun(1, run)
	}
	if allocations != 0 {
		r.t.Errorf("%v allocations", allocations)
	}
	for _, name := range paths {
		if r.Drops()[name]+r.Events()[name] == 0 {
			r.t.Errorf("%s was never counted", name)
		}
	}
}

func TestNoPathAllocates(t *testing.T) {
	each(t, append(setups(), proxied()...), func(t *testing.T, s setup) {
		s.network[back].MTU, s.dataplaneKeys, s.tcpKeys = 1400, ", max_flows: 16", ", max_mss: 1200"
		r := s.start(t)
		var batch, flood [][]byte
		add := func(packets ...[]byte) {
			for _, ip := range packets {
				batch = append(batch, r.frame(front, ip))
			}
		}
		stream, datagrams := r.flow(packet.TCP, 4000), r.flow(packet.UDP, 4000)
		add(stream.request(syn, "").IP())
		stream.clientSeq++
		lastHop := datagrams.request(0, "")
		lastHop.TTL = 1
		add(stream.request(ack, "plain").IP(), stream.request(ack, "").WithSize(1500).IP(), stream.request(ack, "").WithSize(4000).IP(),
			datagrams.request(0, "").IP(), lastHop.IP(), lastHop.IP()[:21], r.flow(packet.TCP, 4001).request(ack, "").IP(),
			fresh.ICMPError(frames.TooBig, 1300, s.client, stream.atClient(stream.reply(ack, "")).IP()), stream.request(fin|ack, "").IP())
		whole := large(datagrams.request(0, "")).IP()
		add(frames.Fragments(whole, 1, 1200)...)
		add(frames.Fragment(whole, 2, 0, 8))
		for port := range uint16(32) {
			flood = append(flood, r.frame(front, r.flow(protocols[port%2], 5000+port).request(syn, "").IP()))
		}
		r.expectNoAllocation(func() {
			r.Feed(front, batch...)
			r.Feed(front, flood...)
			r.Advance(time.Hour)
		}, "too_big", "icmp_sent", "icmp_relayed", "malformed", "reassembled", "fragmented", "fragment_incomplete", "flows_evicted")
		r.expectFlows(0)
	})
}

func TestTheSYNProxyNeverAllocates(t *testing.T) {
	f := synProxied("fullnat")[0].start(t).flow(packet.TCP, 4000)
	cookie, _ := f.halfway()
	data := f.request(ack, "data")
	data.Ack = cookie.Seq + 1
	requests := [][]byte{f.frame(front, f.flow(packet.TCP, 4001).request(syn, "").IP()), f.frame(front, with(data, pairOption(8, 1, 2)))}
	replies := [][]byte{f.frame(back, f.reply(syn|ack, "").IP()), f.frame(back, f.reply(ack, "data").IP())}
	f.expectNoAllocation(func() {
		f.Feed(front, requests...)
		f.Feed(back, replies...)
		f.Advance(time.Second)
	}, "syn_cookies_sent", "syn_cookies_accepted")
}

func TestNoPathFromABackendAllocates(t *testing.T) {
	each(t, append(setups("nat", "fullnat"), proxied()...), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		opening := f.feed(front, f.request(syn, "").IP())
		f.learn(opening)
		f.clientSeq++
		stray := f.reply(ack, "")
		stray.Src = withSpareBackend(s).server()
		replies := [][]byte{
			f.frame(back, f.reply(syn|ack, "").IP()), f.frame(back, stray.IP()),
			f.frame(back, fresh.ICMPError(frames.TimeExceeded, 0, simulate.Router(back, s.vip), f.only(opening))),
		}
		f.backendSeq++
		request := f.frame(front, f.request(ack, "").IP()) // draws a PROXY header each time
		f.expectNoAllocation(func() {
			f.Feed(back, replies...)
			f.Feed(front, request)
		}, "icmp_relayed")
	})
}

func TestUntrackedPacketsAndRulingsNeverAllocate(t *testing.T) {
	each(t, setups("gue", "fullnat"), func(t *testing.T, s setup) {
		denied := s.client.Next()
		s.serviceKeys, s.tcpKeys = fmt.Sprintf(", deny: [%q]", denied), ", syn_proxy: on, rate_limits: {flows: 1000}"
		if s.tunnels() {
			s.serviceKeys, s.tcpKeys = s.serviceKeys+", tracking: on_change", ", rate_limits: {packets_per_source: 1}"
		}
		c := s.startCached(t)
		s.outer.backend = s.outer.spare
		c.reload(s)
		var batch [][]byte
		for i := range 16 {
			segment := c.flow(protocols[i%2], uint16(4000+i)).request([]uint8{syn, ack}[i/2%2], "")
			if i >= 12 {
				segment.Src = netip.AddrPortFrom(denied, 1)
			}
			batch = append(batch, c.frame(front, segment.IP()))
		}
		c.expectNoAllocation(func() {
			c.Feed(front, batch...)
			c.Advance(time.Minute)
		}, "denied_prefix")
	})
}
