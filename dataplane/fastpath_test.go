package dataplane_test

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/workerio"
)

// withoutFastPath returns a rig with r's flows. It hashes as r does, so that its tunnels
// have the same entropy.
func (r *rig) withoutFastPath() *rig {
	twin := r.start(r.t)
	flows, err := r.Flows.NewTwin(r.Flows.Cap())
	if err != nil {
		r.t.Fatal(err)
	}
	twin.Flows.Close()
	twin.Flows = flows
	twin.Worker = twin.Balancer.Worker(0)
	twin.Process = twin.Pipeline.ProcessWithoutFastPath
	twin.Restore(r.Pipeline.Records(), new(flowrecord.RestoreStats))
	return twin
}

// drawPacket is mostly in the middle of a flow, whole, and with a field or two spoilt.
func (p *player) drawPacket(random *rand.ChaCha8) (port uint8, ip []byte) {
	var b [stepSize]byte
	_, _ = random.Read(b[:]) // never fails
	flags := ack | b[1]&psh
	mayOpen := p.mode != "fullnat" // there, a new flow gets a random port
	if b[7] < 32 && mayOpen {
		flags = []uint8{syn, syn | ack, fin | ack, rst | ack}[b[7]%4]
	}
	port, packets := p.packets(step{kind: b[0]&1 | 6, flags: flags, size: b[2], shape: b[3]})
	ip = packets[0]
	if hasOptions := b[3]&2 != 0; b[0]&2 != 0 && (mayOpen || !hasOptions) { // options move the ports into the way
		fields := []int{1, 2, 3, 6, 7, 8, 8, 25, 26, 27}
		if p.family == ipv6 {
			fields = []int{0, 1, 4, 5, 6, 7, 7, 45, 46, 47}
		}
		ip[fields[b[4]%10]] = b[5] >> (b[6] % 8)
		if b[0]&4 != 0 {
			frames.FixChecksums(ip)
		}
	}
	return port, ip
}

// Each packet goes through two pipelines, of which only one has its fast path.
func TestTheFastPathMatchesTheGeneralPath(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		for _, vlans := range [][2]uint16{{0, 7}, {9, 0}} {
			s.network = simulate.Network{front: {VLAN: vlans[front]}, back: {VLAN: vlans[back], MTU: fuzzedMTU}}
			random, short := rand.NewChaCha8([32]byte{byte(vlans[front])}), s.start(t)
			p := player{rig: short, flows: [2]*flow{short.open(packet.TCP, 4000), short.open(packet.UDP, 4000)}}
			long := short.withoutFastPath()
			traffic := func(r *rig) [4]uint64 {
				b := r.Backend(0)
				return [4]uint64{b.PacketsIn, b.BytesIn, b.PacketsOut, b.BytesOut}
			}
			lead := traffic(short) // of the handshakes
			for range 1500 {
				port, ip := p.drawPacket(random)
				fragmented := short.Events()["fragmented"]
				got, want := short.feed(port, ip), long.feed(port, ip)
				same := func(a, b simulate.Sent) bool { // the fragments that fwd cuts have random IDs
					return a.Egress == b.Egress && len(a.Bytes) == len(b.Bytes) && (bytes.Equal(a.Bytes, b.Bytes) || short.Events()["fragmented"] != fragmented)
				}
				total := traffic(long)
				for i := range total {
					total[i] += lead[i]
				}
				if !slices.EqualFunc(got, want, same) || !maps.Equal(short.counted(), long.counted()) || traffic(short) != total {
					t.Fatalf("%x\nleft as %x\nand not as %x", ip, got, want)
				}
			}
		}
	})
}

func TestPlainPacketsTakeTheFastPath(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		for _, proto := range protocols {
			// Each flow has a table to itself, where no other can share its tag and spoil the guess.
			s.start(t).open(proto, 4000).expectFastPath()
		}
	})
}

// expectFastPath relies on this: only the general way reads a packet into its Frame, and
// keeps that up to date. The first of a batch is read anyway, to find its listener.
func (f *flow) expectFastPath() {
	var last *workerio.Frame
	f.Process = func(batch []workerio.Frame, port uint8) {
		last = &batch[len(batch)-1]
		last.Tuple = packet.Tuple{}
		f.Pipeline.Process(batch, port)
	}
	expectFast := func(port uint8, segment frames.Segment) {
		frame, sent := f.frame(port, segment.IP()), 0
		batch := [][]byte{frame, frame}
		f.expectNoAllocation(func() { sent = len(f.Feed(port, batch...)) })
		if sent != len(batch) || last.Tuple != (packet.Tuple{}) {
			f.t.Errorf("%d packets left, the last as %v", sent, last.Tuple)
		}
	}
	expectFast(front, f.request(ack, "data"))
	if f.translates() {
		expectFast(back, f.reply(ack, "data"))
	}
	first := f.flow(f.proto, 4001).request(syn, "")
	f.only(f.feed(front, first.IP()))
	if last.Plain == nil || last.Tuple != packet.NewTuple(f.proto, first.Src, first.Dst) {
		f.t.Errorf("a new flow's packet left the general way, as %v", last.Tuple)
	}
}

// A batch remembers its latest destination, which must not stand for a similar one.
func TestABatchTellsSimilarDestinationsApart(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.UDP, 4000)
		request := f.request(0, "")
		for _, at := range []int{0, s.vip.BitLen()/8 - 1} {
			stray, address := request, s.vip.AsSlice()
			address[at]++
			other, _ := netip.AddrFromSlice(address)
			stray.Dst = netip.AddrPortFrom(other, 80)
			var fast bool
			f.Process = func(batch []workerio.Frame, port uint8) {
				f.Pipeline.Process(batch, port)
				fast = !batch[1].Parsed
			}
			f.feed(front, stray.IP(), request.IP())
			if !fast {
				t.Errorf("a request after one to %v missed its flow", other)
			}
		}
	})
}
