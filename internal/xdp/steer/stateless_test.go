package steer_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

// flowless describes a service whose packets the program may handle without a flow.
type flowless struct {
	service
	network               simulate.Network
	backends              int
	poolKeys, serviceKeys string // each with a comma in front
	tcpKeys               string
}

func (f flowless) config() string {
	addr, snat := netip.MustParseAddr(f.outer.backend), ""
	if f.network[back].Routers > 0 {
		addr = netip.MustParseAddr(strings.NewReplacer("10.1.", "10.2.", ":1::", ":2::").Replace(f.outer.backend))
	}
	var backends []string
	for range max(f.backends, 1) {
		backends, addr = append(backends, fmt.Sprintf("%q", addr)), addr.Next()
	}
	if f.mode == "fullnat" {
		snat = fmt.Sprintf(", snat: [%q]", f.inner.snat)
	}
	return fmt.Sprintf(`
dataplane: {interfaces: [front, back], max_flows: 64%s}
pools: {web: {backends: [%s], table_size: 251%s}}
services:
  stream: {listen: [%[4]q, "%[5]s-9100"], mode: %[6]s, pool: web%[7]s%[8]s}
  datagram: {listen: [%[4]q, "%[5]s-9100"], mode: %[6]s, pool: web, protocol: udp%[7]s}
`, snat, strings.Join(backends, ", "), f.poolKeys, endpoint(f.inner.vip, 80), endpoint(f.inner.vip, 9000), f.mode, f.serviceKeys, f.tcpKeys)
}

// monotonic is the clock that the program reads.
func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &now)
	return time.Duration(now.Nano())
}

func (f flowless) start(t *testing.T) *busy {
	c := loadCached(t)
	f.network[front].MTU, f.network[back].MTU = mtu, mtu
	balancer, err := simulate.New(simulate.Options{Config: f.config(), Network: f.network, Cache: c.cache, Now: monotonic()})
	labtest.Check(t, err)
	t.Cleanup(balancer.Close)
	for i := range balancer.Snapshot.Routes.Links {
		c.cache.SetEgress(i, &balancer.Snapshot.Routes.Links[i], always(frontIndex+i))
	}
	return &busy{cached: c, Balancer: balancer, Worker: balancer.Worker(0), network: f.network}
}

func (f flowless) segment(proto, flags uint8, client string) frames.Segment {
	return frames.Segment{Proto: proto, Src: endpoint(client, 4000), Dst: endpoint(f.inner.vip, 80), Flags: flags, Seq: 99}
}

// draw makes a packet of any client in the /16 or /112 of the family's.
func (f flowless) draw(t *rapid.T, proto, flags uint8) frames.Segment {
	from := netip.MustParseAddr(f.inner.client).AsSlice()
	copy(from[len(from)-2:], rapid.SliceOfN(rapid.Byte(), 2, 2).Draw(t, "client"))
	addr, _ := netip.AddrFromSlice(from)
	s := drawPlain(t, f.segment(proto, flags, f.inner.client))
	s.Src, s.Seq = netip.AddrPortFrom(addr, rapid.Uint16().Draw(t, "port")), rapid.Uint32().Draw(t, "seq")
	s.Dst = endpoint(f.inner.vip, rapid.SampledFrom([]uint16{80, 9000, 9050, 9100}).Draw(t, "service port"))
	if flags&packet.SYN != 0 {
		s.Flags = s.Flags&^packet.ACK | flags
		s.TCPOptions = drawSYNOptions(t)
	}
	return s
}

func drawSYNOptions(t *rapid.T) (options []byte) {
	mss := rapid.Uint16().Draw(t, "MSS")
	if rapid.Bool().Draw(t, "has an MSS") {
		options = []byte{2, 4, byte(mss >> 8), byte(mss)}
	}
	others := [][]byte{{1}, {1}, {4, 2}, {3, 3, byte(mss % 20)}, {8, 10, 1, 2, byte(mss), 4, 0, 0, 0, 0}, {34, 2}, {4, 3, 0}}
	for _, option := range rapid.Permutation(others).Draw(t, "options")[:rapid.IntRange(0, len(others)).Draw(t, "how many")] {
		options = append(options, option...)
	}
	return append(options, make([]byte, -len(options)&3)...)
}

// agrees is hits, but allows for the few clients that the program takes for this host by chance.
func (b *busy) agrees(t fataler, s frames.Segment, want bool, exceptions *int) {
	if hit := b.hits(t, front, s.IP(), nil); hit != want {
		*exceptions++
		if hit || *exceptions > 1 {
			t.Fatalf("hit = %t for %x", hit, s.IP())
		}
	}
}

func directServices() []service { return slices.DeleteFunc(services(), service.translates) }

func (s service) supported() bool { return s.mode != "gue" || s.outer == families[0] }

func TestUntrackedPacketsLeaveAsFromThePipeline(t *testing.T) {
	for i, s := range directServices() {
		f := flowless{service: s, backends: 9, serviceKeys: ", tracking: on_change", tcpKeys: ", max_mss: 1300"}
		// Each of these varies at another pace, so that each meets both families.
		f.network[front].VLAN, f.network[back].VLAN = uint16(i/2%2*7), uint16(i/3%2*4094)
		if i%3 == 1 {
			f.poolKeys = ", policy: source_hash"
		}
		if s.mode != "dsr" {
			f.network[back].Routers = i % 5 % 3
		}
		t.Run(fmt.Sprintf("%+v", f), func(t *testing.T) {
			b, exceptions := f.start(t), 0
			rapid.Check(t, func(t *rapid.T) {
				proto := rapid.SampledFrom([]uint8{packet.TCP, packet.UDP}).Draw(t, "protocol")
				flags := rapid.SampledFrom([]uint8{packet.ACK, packet.SYN, packet.FIN, packet.RST}).Draw(t, "kind")
				b.agrees(t, f.draw(t, proto, flags), s.supported(), &exceptions)
			})
			if b.Flows.Len() != 0 {
				t.Errorf("a stable pool has %d flows", b.Flows.Len())
			}
		})
	}
}

func TestUntrackedPacketsThatNeedAWorkerMiss(t *testing.T) {
	for _, family := range families {
		f := flowless{service: service{"ipip", family, family}, backends: 3, serviceKeys: ", tracking: on_change"}
		b, plain := f.start(t), f.segment(packet.UDP, 0, family.client)
		own := map[bool]string{true: "192.0.2.1", false: "2001:db8:a::1"}[family == families[0]]
		martian := map[bool]string{true: "224.0.0.1", false: "fe80::1"}[family == families[0]]
		for name, change := range map[string]func(*frames.Segment){
			"another port":   func(s *frames.Segment) { s.Dst = endpoint(family.vip, 9101) },
			"a lower port":   func(s *frames.Segment) { s.Dst = endpoint(family.vip, 8999) },
			"another VIP":    func(s *frames.Segment) { s.Dst = netip.AddrPortFrom(s.Dst.Addr().Next(), 80) },
			"from the VIP":   func(s *frames.Segment) { s.Src = s.Dst },
			"from this host": func(s *frames.Segment) { s.Src = endpoint(own, 1) },
			"martian":        func(s *frames.Segment) { s.Src = endpoint(martian, 1) },
			"TTL 1":          func(s *frames.Segment) { s.TTL = 1 },
			"too big":        func(s *frames.Segment) { *s = s.WithSize(mtu - 19) },
		} {
			s := plain
			change(&s)
			if _, out := b.run(t, b.frame(front, s.IP())); out != nil {
				t.Errorf("%s was forwarded: %x", name, s.IP())
			}
		}
		for net, wanted := range map[string]bool{family.client: true, family.vip: true, own[:len(own)-1] + "7": false} {
			addr := netip.MustParseAddr(net)
			b.cache.SetTraced([]netip.Prefix{netip.PrefixFrom(addr, addr.BitLen())}, true)
			if hit := b.hits(t, front, plain.IP(), nil); hit == wanted {
				t.Errorf("hit = %t during a trace of %s", hit, net)
			}
		}
		b.cache.SetTraced(nil, false)
		id := b.Snapshot.Addresses.Listener(new(packet.NewTuple(plain.Proto, plain.Src, plain.Dst))).ID
		before, _ := b.Listener(id)
		b.run(t, b.frame(front, plain.WithSize(100).IP()))
		if after, _ := b.Listener(id); after.PacketsIn != before.PacketsIn+1 || after.BytesIn != before.BytesIn+100 {
			t.Errorf("one packet took the counters from %+v to %+v", before, after)
		}

		f.backends = 4
		labtest.Check(t, b.Reload(f.config()))
		misses := 0
		for port := range uint16(400) {
			plain.Src = endpoint(family.client, port)
			if !b.hits(t, front, plain.IP(), nil) {
				misses++
			}
		}
		if misses < 60 || misses > 160 || b.Flows.Len() != 0 {
			t.Errorf("%d of 400 packets missed after a quarter of the slots moved, and those that hit made %d flows", misses, b.Flows.Len())
		}
	}
}

// floodUntilTaken sends a SYN to both, until the program no longer leaves it to the workers as a sample.
func (b *busy) floodUntilTaken(t fataler, s frames.Segment) bool {
	for range 3000 {
		b.Now = monotonic()
		b.byPipeline(front, s.IP())
		if exit, out := b.run(t, b.frame(front, s.IP())); out != nil {
			return b.hitsInSamePeriod(t, s, exit, out)
		}
	}
	return false
}

func (b *busy) hitsInSamePeriod(t fataler, s frames.Segment, exit simulate.Egress, got []byte) bool {
	var want []simulate.Sent
	for _, b.Now = range []time.Duration{b.Now, monotonic()} { // a cookie changes every 32 s
		want = b.byPipeline(front, s.IP())
		if len(want) == 1 && want[0].Egress == exit && bytes.Equal(got, want[0].Bytes) {
			return true
		}
	}
	t.Fatalf("from %x\nthe program sends {%d %x}\nthe pipeline     %x", s.IP(), exit, got, want)
	return false
}

func TestCookiesAreThePipelines(t *testing.T) {
	for i, s := range slices.DeleteFunc(services(), func(s service) bool { return !s.translates() }) {
		f := flowless{service: s, backends: 2, tcpKeys: ", syn_proxy: on"}
		f.network[front].VLAN = uint16((i + i/2) % 2 * 7)
		t.Run(fmt.Sprintf("%+v", f), func(t *testing.T) {
			b, exceptions := f.start(t), 0
			rapid.Check(t, func(t *rapid.T) {
				if syn := f.draw(t, packet.TCP, packet.SYN); !b.floodUntilTaken(t, syn) {
					exceptions++
					if exceptions > 1 {
						t.Fatalf("%x got no cookie", syn.IP())
					}
				}
			})
			if b.Flows.Len() != 0 || b.cache.Totals().Cookies == 0 {
				t.Errorf("%d flows after %d cookies", b.Flows.Len(), b.cache.Totals().Cookies)
			}
		})
	}
}

// The program does not know that a flow has the SYN's key.
func TestACookieFromTheProgramReplacesAClosedFlow(t *testing.T) {
	f := flowless{service: services()[2], tcpKeys: ", syn_proxy: on"}
	b, s := f.start(t), f.segment(packet.TCP, packet.SYN, f.inner.client)
	other := f.segment(packet.TCP, packet.SYN, "203.0.113.6")
	for connection := range uint32(2) {
		s.Flags, s.Seq = packet.SYN, 99+connection<<20
		var cookie []byte
		for cookie == nil {
			b.floodUntilTaken(t, other)
			_, cookie = b.run(t, b.frame(front, s.IP()))
		}
		s.Flags, s.Seq, s.Ack = packet.ACK, s.Seq+1, packet.TCPHeader(cookie[34:]).Seq()+1
		syn := frames.StripEthernet(b.byPipeline(front, s.IP())[0].Bytes)
		if !packet.TCPHeader(syn[20:]).IsInitialSYN() {
			t.Fatalf("connection %d: the backend got %x, and no SYN", connection, syn)
		}
		src, dst := frames.Endpoints(syn)
		b.byPipeline(back, frames.Segment{Proto: packet.TCP, Src: dst, Dst: src, Flags: packet.SYN | packet.ACK, Seq: 499, Ack: s.Seq}.IP())
		s.Flags = packet.RST
		b.byPipeline(front, s.IP())
	}
}

func TestAFloodsSYNsPassByMaglev(t *testing.T) {
	for _, s := range directServices()[:6] {
		f := flowless{service: s, backends: 9, poolKeys: ", policy: round_robin"}
		t.Run(fmt.Sprintf("%+v", f), func(t *testing.T) {
			b, syn := f.start(t), f.segment(packet.TCP, packet.SYN, f.inner.client)
			if b.floodUntilTaken(t, syn) {
				t.Fatal("the program took a SYN while the table had room")
			}
			for port, tries := uint16(0), 0; b.cache.Totals().FloodSYNs < 50; port, tries = port+1, tries+1 {
				syn.Src, b.Now = endpoint(f.inner.client, 5000+port%50_000), monotonic()
				if !b.hits(t, front, syn.IP(), nil) {
					b.byPipeline(front, syn.IP())
				}
				if tries > 100_000 {
					t.Fatal("the program takes no SYN")
				}
			}
			syn.Flags = packet.ACK
			if b.hits(t, front, syn.IP(), nil) {
				t.Error("the program took an ACK that has no cached flow")
			}
		})
	}
}

func (b *busy) drops(t fataler, s frames.Segment) bool {
	before := b.cache.Totals().Drops
	b.run(t, b.frame(front, s.IP()))
	return b.cache.Totals().Drops != before
}

func TestTheProgramRepeatsOnlyTrueVerdicts(t *testing.T) {
	for family, rules := range map[family]string{
		families[0]: `, deny: [203.0.0.0/17, 203.0.200.9], allow: [203.0.16.0/20, 203.0.100.7], unlisted: allow`,
		families[1]: `, deny: ["2001:db8:c::/113", "2001:db8:c::c809"], allow: ["2001:db8:c::1000/116"], unlisted: allow`,
	} {
		f := flowless{service: service{"dsr", family, family}, backends: 3, serviceKeys: ", tracking: on_change" + rules}
		b, exceptions := f.start(t), 0
		judge := func(t fataler, s frames.Segment) {
			dropped := b.drops(t, s)
			if !dropped {
				b.hits(t, front, s.IP(), nil) // it fails if the program admits whom the pipeline does not
			}
			b.Now += time.Millisecond
			admitted := len(b.byPipeline(front, s.IP())) == 1
			if dropped && admitted {
				t.Fatalf("the program drops %s", s.Src)
			} else if b.drops(t, s) == admitted || admitted && !b.hits(t, front, s.IP(), nil) {
				exceptions++
				if exceptions > 1 {
					t.Fatalf("the program has not learned that %s is admitted: %t", s.Src, admitted)
				}
			}
		}
		rapid.Check(t, func(t *rapid.T) { judge(t, f.draw(t, packet.UDP, 0)) })
		if inXDP := slices.Max(new(b.cache.Totals()).Drops[:]); inXDP == 0 || b.Drops()["denied_prefix"] <= inXDP {
			t.Errorf("the drops were not counted: %v", b.Drops())
		}

		f.serviceKeys = ", tracking: on_change"
		labtest.Check(t, b.Reload(f.config()))
		s := f.segment(packet.UDP, 0, family.client)
		labtest.Check(t, b.Block(netip.PrefixFrom(s.Src.Addr().Next(), s.Src.Addr().BitLen())))
		judge(t, s)
		labtest.Check(t, b.Block(netip.PrefixFrom(s.Src.Addr(), s.Src.Addr().BitLen())))
		judge(t, s)
		if blocked := b.Drops()["blocked"]; blocked != 2 && exceptions == 0 {
			t.Errorf("%d packets count as blocked, want one of the worker's and one of the program's", blocked)
		}
		b.cache.SetTraced(nil, true)
		if b.drops(t, s) {
			t.Error("a trace of drops would miss a blocked client")
		}
	}
}

func TestASourceOverItsRateIsDroppedUntilItHasTokens(t *testing.T) {
	for limit, reason := range map[string]string{"packets_per_source": "source_packet_limit", "flows_per_source": "source_flow_limit"} {
		f := flowless{service: services()[4], tcpKeys: ", rate_limits: {" + limit + ": {rate: 1/s, burst: 1}}"}
		b, s := f.start(t), f.segment(packet.TCP, packet.SYN, f.inner.client)
		labtest.Eventually(t, func() error { // a slow machine may let the second go by
			b.Now, s.Src = monotonic(), endpoint(f.inner.client, s.Src.Port()+1)
			b.byPipeline(front, s.IP())
			if !b.drops(t, s) {
				return errors.New("the program admits the source")
			}
			return nil
		})
		if b.drops(t, f.segment(packet.TCP, packet.SYN, "203.0.113.6")) || b.Drops()[reason] < 2 {
			t.Errorf("%s: a neighbour was dropped, or the count is short: %v", limit, b.Drops())
		}
		if limit == "flows_per_source" && b.drops(t, f.segment(packet.TCP, packet.ACK, f.inner.client)) {
			t.Error("a limit on new flows dropped an open connection's segment")
		}
		labtest.Eventually(t, func() error {
			if b.drops(t, s) {
				return errors.New("the source is still dropped")
			}
			return nil
		})
	}
}

func TestACachedFlowLeavesTheProgramItsOtherDuties(t *testing.T) {
	const denied = "203.0.113.66"
	start := func(f flowless) *busy {
		b, cached := f.start(t), f.segment(packet.UDP, 0, f.inner.client).IP()
		for range 10 {
			b.byPipeline(front, cached)
		}
		b.cache.Tick(b.Now)
		if !b.hits(t, front, cached, nil) {
			t.Fatal("the flow was not cached")
		}
		return b
	}
	f := flowless{service: service{"dsr", families[0], families[0]}, tcpKeys: ", tracking: on_change"}
	if !start(f).hits(t, front, f.segment(packet.TCP, packet.ACK, f.inner.client).IP(), nil) {
		t.Error("an untracked segment was left to the workers")
	}

	f.tcpKeys, f.serviceKeys = "", ", deny: ["+denied+"]"
	b, refused := start(f), f.segment(packet.UDP, 0, denied)
	b.byPipeline(front, refused.IP())
	if !b.drops(t, refused) {
		t.Error("a denied datagram was left to the workers")
	}
}
