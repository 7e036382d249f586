package steer_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/internal/hostnet/fib"
	_ "example.com/fwd/internal/lab/fixedseed"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/xdp/flowcache"
)

var untagged = []simulate.Network{{}}

func drawPlain(t *rapid.T, s frames.Segment) frames.Segment {
	s.Header = frames.Header{
		TTL: rapid.Uint8Min(2).Draw(t, "TTL"), TrafficClass: rapid.Uint8().Draw(t, "class"),
		FlowLabel: rapid.Uint32Max(1<<20-1).Draw(t, "label"), MayFragment: rapid.Bool().Draw(t, "may fragment"),
	}
	s.Flags |= rapid.Uint8().Draw(t, "flags") &^ (packet.SYN | packet.FIN | packet.RST)
	s.TCPOptions = bytes.Repeat([]byte{1}, 4*rapid.IntRange(0, 10).Draw(t, "option words"))
	size := rapid.IntRange(0, 1200).Draw(t, "size")
	s.Payload = bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 3, 7).Draw(t, "pattern"), size/3+1)[:size]
	s.Checksum = frames.Checksum(rapid.IntRange(0, 2).Draw(t, "checksum"))
	if s.Checksum == frames.ChecksumAbsent && s.Proto == packet.TCP {
		s.Checksum = frames.ChecksumPartial
	}
	return s
}

func TestTheCacheSendsThePipelinesBytes(t *testing.T) {
	networks := []simulate.Network{{}, {front: {VLAN: 7}}, {{VLAN: 7}, {VLAN: 4094}}}
	loadCached(t).each(t, append(networks, simulate.Network{back: {VLAN: 7}}), func(t *testing.T, s service, b *busy) {
		rapid.Check(t, func(t *rapid.T) {
			d := rapid.SampledFrom(b.directions).Draw(t, "direction")
			ip, padding := drawPlain(t, d.segment).IP(), make([]byte, rapid.IntRange(0, 3).Draw(t, "padding"))
			if hit := b.hits(t, d.port, ip, padding); hit != s.cacheable() {
				t.Fatalf("hit = %t for %x", hit, ip)
			}
		})
	})
}

// Random payloads would hardly ever give the checksums that need care.
func TestTheCacheAgreesOnZeroChecksums(t *testing.T) {
	loadCached(t).each(t, untagged, func(t *testing.T, s service, b *busy) {
		for _, d := range b.directions {
			d.segment.Payload = []byte{0, 0}
			for _, ip := range [][]byte{d.segment.IP(), bytes.Clone(b.byPipeline(d.port, d.segment.IP())[0].Bytes)} {
				// With its checksum as its payload, a packet sums to zero.
				d.segment.Payload = ip[len(ip)-4:][:2]
				if d.segment.Proto == packet.TCP {
					d.segment.Payload = ip[len(ip)-6:][:2]
				}
				for _, d.segment.Checksum = range []frames.Checksum{frames.ChecksumValid, frames.ChecksumPartial} {
					if hit := b.hits(t, d.port, d.segment.IP(), nil); hit != s.cacheable() {
						t.Errorf("hit = %t for %x", hit, d.segment.IP())
					}
				}
			}
		}
	})
}

func TestWhatIsNotPlainMisses(t *testing.T) {
	loadCached(t).each(t, untagged, func(t *testing.T, s service, b *busy) {
		for _, d := range b.directions {
			plain := d.segment.WithSize(200)
			with := func(change func(*frames.Segment)) []byte { s := plain; change(&s); return s.IP() }
			largest := mtu
			if d.port == front {
				largest -= len(frames.StripEthernet(b.byPipeline(front, plain.IP())[0].Bytes)) - 200
			}
			misses := map[string][]byte{
				"options":        with(func(s *frames.Segment) { s.Options = true }),
				"another port":   with(func(s *frames.Segment) { s.Src = netip.AddrPortFrom(s.Src.Addr(), 4001) }),
				"another host":   with(func(s *frames.Segment) { s.Src = netip.AddrPortFrom(s.Src.Addr().Next(), s.Src.Port()) }),
				"too big":        plain.WithSize(largest + 1).IP(),
				"cut short":      plain.IP()[:199],
				"first fragment": frames.Fragment(plain.IP(), 1, 0, 64),
			}
			if s.mode != "dsr" {
				misses["TTL 1"] = with(func(s *frames.Segment) { s.TTL = 1 })
			}
			if plain.Proto == packet.TCP {
				for name, flags := range map[string]uint8{"SYN": packet.SYN, "FIN": packet.FIN, "RST": packet.RST, "no ACK": packet.ACK} {
					misses[name] = with(func(s *frames.Segment) { s.Flags ^= flags })
				}
			}
			for name, ip := range misses {
				if _, out := b.run(t, b.frame(d.port, ip)); out != nil {
					t.Errorf("%s was forwarded: %x", name, ip)
				}
			}
			if _, out := b.run(t, frames.Ethernet([6]byte{2, 9}, [6]byte{2}, 0, plain.IP())); out != nil {
				t.Error("a frame to another station was forwarded")
			}
			if b.hits(t, d.port, plain.WithSize(largest).IP(), nil) != s.cacheable() {
				t.Errorf("%d bytes missed", largest)
			}
		}
	})
}

func TestADamagedHeaderMissesOrGoesAsInThePipeline(t *testing.T) {
	loadCached(t).each(t, untagged, func(t *testing.T, _ service, b *busy) {
		for _, d := range b.directions {
			whole := d.segment.WithSize(70).IP()
			for at := range 60 {
				ip := bytes.Clone(whole)
				ip[at] ^= 1 << (at * 5 % 8)
				if ip[0]>>4 != whole[0]>>4 {
					continue
				}
				b.hits(t, d.port, ip, nil)
				b.hits(t, d.port, frames.FixChecksums(ip), nil)
			}
		}
	})
}

func TestCachedPacketsAreCountedAndKeepTheirFlowAlive(t *testing.T) {
	b := loadCached(t).start(t, services()[0], simulate.Network{})
	want := b.Backend(0)
	for range 4 {
		for _, d := range b.directions {
			if _, out := b.run(t, b.frame(d.port, d.segment.WithSize(100).IP())); out == nil {
				t.Fatal("a busy flow missed")
			}
		}
		b.Advance(20 * time.Second) // a third of UDP's timeout
		want.PacketsIn, want.BytesIn, want.PacketsOut, want.BytesOut = want.PacketsIn+2, want.BytesIn+200, want.PacketsOut+2, want.BytesOut+200
	}
	if got := b.Backend(0); got != want || b.Flows.Len() != 2 {
		t.Errorf("%d flows with %+v, want %+v", b.Flows.Len(), got, want)
	}
	b.Advance(15 * time.Second)
	if b.cache.Len() != 0 || b.Flows.Len() != 2 {
		t.Errorf("%d quiet flows have %d entries", b.Flows.Len(), b.cache.Len())
	}
}

func TestAFINTakesBothDirectionsOut(t *testing.T) {
	b := loadCached(t).start(t, services()[0], simulate.Network{})
	closing := b.directions[0].segment
	closing.Flags |= packet.FIN
	b.byPipeline(front, closing.IP())
	for _, d := range b.directions {
		if hit := b.hits(t, d.port, d.segment.IP(), nil); hit != (d.segment.Proto == packet.UDP) {
			t.Errorf("hit = %t for protocol %d on port %d", hit, d.segment.Proto, d.port)
		}
	}
}

// contested is an entry that alternates between two rewrites, which differ in every
// word.
type contested struct {
	*cached
	key      packet.Tuple
	frame    []byte
	rewrites [2]flowcache.Rewrite
	results  [2][]byte
}

func (c *cached) contest(f family) *contested {
	s := frames.Segment{Proto: packet.UDP, Src: endpoint(f.client, 4000), Dst: endpoint(f.vip, 80)}
	x := &contested{cached: c, key: packet.NewTuple(s.Proto, s.Src, s.Dst), frame: frames.Ethernet(simulate.PortMAC(front), [6]byte{2}, 0, s.IP())}
	s.TTL = 63
	for i, to := range [2][2]string{{f.snat, f.backend}, {f.vip, f.client}} {
		link, hop := fib.Link{MAC: simulate.PortMAC(uint8(i))}, fib.Hop{MAC: [6]byte{2, 5: byte(i)}, Link: uint8(i)}
		c.cache.SetEgress(i, &link, always(frontIndex+i))
		s.Src, s.Dst = endpoint(to[0], uint16(2000+i)), endpoint(to[1], uint16(8080+i))
		x.rewrites[i] = flowcache.Rewrite{Hop: hop, MTU: 1500, Translate: true, To: packet.NewTuple(s.Proto, s.Src, s.Dst)}
		x.results[i] = frames.Ethernet(hop.MAC, link.MAC, 0, s.IP())
	}
	c.cache.Insert(&x.key, 0, &x.rewrites[0])
	return x
}

func TestEveryMixtureOfTwoEntriesMisses(t *testing.T) {
	c := loadCached(t)
	for i, f := range families {
		x, memory := c.contest(f), c.steering.CacheMemory()[i]
		entry, _ := c.cache.Find(&x.key)
		before := bytes.Clone(memory)
		entry.Update(&x.key, &x.rewrites[1])
		versions := [2][]byte{before, bytes.Clone(memory)}
		var changed []int
		for at := 0; at < len(memory); at += 8 {
			if binary.NativeEndian.Uint64(before[at:]) != binary.NativeEndian.Uint64(memory[at:]) {
				changed = append(changed, at)
			}
		}
		wants := map[int][]byte{0: x.results[0], 1<<len(changed) - 1: x.results[1]}
		for mixture := range 1 << len(changed) {
			for bit, at := range changed {
				copy(memory[at:at+8], versions[mixture>>bit&1][at:])
			}
			if _, out := c.run(t, x.frame); !bytes.Equal(out, wants[mixture]) {
				t.Errorf("mixture %b of %d words gives %x", mixture, len(changed), out)
			}
		}
	}
}

func TestAReaderNeverUsesHalfAnEntry(t *testing.T) {
	c := loadCached(t)
	for _, f := range families {
		x := c.contest(f)
		var (
			stop   atomic.Bool
			writer sync.WaitGroup
		)
		writer.Go(func() {
			for turn := 1; !stop.Load(); turn++ {
				if entry, _ := c.cache.Find(&x.key); turn%7 == 0 {
					entry.Delete()
					c.cache.Insert(&x.key, 0, &x.rewrites[turn&1])
				} else {
					entry.Update(&x.key, &x.rewrites[turn&1])
				}
			}
		})
		finish := func() { stop.Store(true); writer.Wait() }
		t.Cleanup(finish)
		seen := map[string]bool{}
		for runs, began := 0, time.Now(); runs < 3000 || !seen[string(x.results[0])] || !seen[string(x.results[1])]; runs++ {
			_, out := c.run(t, x.frame)
			seen[string(out)] = true
			if out != nil && !bytes.Equal(out, x.results[0]) && !bytes.Equal(out, x.results[1]) {
				t.Fatalf("got %x, which is neither of %x", out, x.results)
			}
			if time.Since(began) > labtest.Timeout {
				t.Fatal("the reader never saw both rewrites")
			}
		}
		finish()
	}
}
