package dataplane_test

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// running is an engine whose workers go round their loops, but have no queues.
type running struct {
	*simulate.Balancer
	t       *testing.T
	outputs []*recorder
}

// recorder keeps what one worker sends on a link.
type recorder struct {
	workerio.Output
	sent []simulate.Sent
}

func (r *recorder) Link(port uint8, f *workerio.Frame) bool {
	r.sent = append(r.sent, simulate.Sent{Egress: simulate.Egress(port), Bytes: bytes.Clone(f.Buf[f.Start:f.End])})
	return true
}

func startEngine(t *testing.T, config string, workers int) running {
	cache, _ := newCache()
	b, err := simulate.New(simulate.Options{Config: config, Workers: workers, Cache: cache})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	e := running{Balancer: b, t: t}
	b.Engine = b.RunEngine(t, b.Snapshot, func(discard workerio.Output) workerio.Output {
		e.outputs = append(e.outputs, &recorder{Output: discard})
		return e.outputs[len(e.outputs)-1]
	})
	return e
}

// feed has a worker forward IP packets as one batch.
func (e running) feed(worker int, port uint8, packets ...[]byte) (sent []simulate.Sent) {
	batch := make([]workerio.Frame, len(packets))
	for i, ip := range packets {
		frame := frames.Ethernet(simulate.PortMAC(port), [6]byte{2}, 0, ip)
		batch[i].Load(slices.Concat(make([]byte, packet.Headroom), frame, make([]byte, 64)), packet.Headroom, packet.Headroom+len(frame))
	}
	out := e.outputs[worker]
	if err := e.Engine.RunOn(worker, func(p *dataplane.Pipeline) {
		out.sent = nil
		p.ProcessRecovering(batch, port)
		sent, out.sent = out.sent, nil
	}); err != nil {
		e.t.Error(err)
	}
	return sent
}

func TestAnEngineForwardsThroughRandomChanges(t *testing.T) {
	const workers = 2
	random := rand.New(rand.NewPCG(2, 1))
	e := startEngine(t, randomConfig(random, ipv4), workers)
	var talking sync.WaitGroup
	var done atomic.Bool
	var answered atomic.Int64
	for worker := range workers {
		c := traffic{ipv4, rand.New(rand.NewPCG(3, uint64(worker))), func(port uint8, ip []byte) []simulate.Sent { return e.feed(worker, port, ip) }}
		talking.Go(func() {
			for !done.Load() {
				answered.Add(int64(c.talk(1)))
			}
		})
	}
	for changes := 0; (changes < 40 || answered.Load() < 200) && !t.Failed(); changes++ {
		if err := e.Reload(randomConfig(random, ipv4)); err != nil {
			t.Error(err)
		}
	}
	done.Store(true)
	talking.Wait()
	select {
	case p := <-e.Engine.Panics():
		t.Errorf("a worker panicked: %v, with %x\n%s", p.Cause, p.Frame(), p.Stack())
	default:
	}
}

func TestNothingOfABlockedFlowIsCachedOncePublished(t *testing.T) {
	s := setups("dsr")[0]
	e := startEngine(t, s.config(), 2)
	datagram := (&rig{setup: s}).flow(packet.UDP, 4000).request(0, "").IP()
	e.feed(0, front, slices.Repeat([][]byte{datagram}, 10)...)
	if e.Cache.Len() != 1 {
		t.Fatalf("the cache has %d entries", e.Cache.Len())
	}
	if err := e.Block(netip.PrefixFrom(s.client, 32)); err != nil || e.Cache.Len() != 0 || len(e.feed(1, front, datagram)) != 0 {
		t.Errorf("the cache has %d entries; dropped %v; %v", e.Cache.Len(), e.Drops(), err)
	}
}

// A listener that routes by connection ID without a decoder stands for a bug. It
// strikes while a datagram's flow is locked.
func plantBug(snap *snapshot.Snapshot, s setup) *snapshot.Snapshot {
	broken := *snap
	l := *snap.Addresses.Listener(&packet.Tuple{Dst: packet.AddrFrom(s.vip), DstPort: 80, Proto: packet.UDP})
	l.QUIC = &snapshot.QUIC{}
	broken.Listeners = slices.Clone(snap.Listeners)
	broken.Listeners[l.ID] = &l
	return &broken
}

func TestAPanicCostsOnlyItsPacket(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		e, r := startEngine(t, s.config(), 2), &rig{setup: s}
		stream, datagrams := r.flow(packet.TCP, 4000), r.flow(packet.UDP, 4000)
		good, bad := stream.request(ack, "good").IP(), datagrams.request(0, "\x40a short QUIC header").IP()
		e.feed(0, front, stream.request(syn, "").IP(), bad)
		e.Engine.Publish(plantBug(e.Snapshot, s))

		batch := slices.Repeat([][]byte{good}, 30)
		batch[3], batch[20] = bad, bad
		if sent := e.feed(0, front, batch...); len(sent) != 28 || e.Drops()["panic"] != 2 || e.Events()["worker_panics"] != 2 {
			t.Fatalf("%d of 28 good packets left; counted %v and %v", len(sent), e.Drops(), e.Events())
		}
		report := <-e.Engine.Panics()
		if !bytes.Equal(frames.StripEthernet(report.Frame()), bad) || !strings.Contains(report.Stack(), "isStaleQUIC") {
			t.Errorf("the report has %x, and\n%s", report.Frame(), report.Stack())
		}
		e.Engine.Publish(e.Snapshot)
		if sent := e.feed(1, front, bad, good); len(sent) != 2 || e.Backend(0).Flows != 2 {
			t.Errorf("afterwards another worker sent %d of 2 packets, in %d flows", len(sent), e.Backend(0).Flows)
		}
	})
}

func TestAPanicAheadOfForwardingCostsOnlyItsFrame(t *testing.T) {
	f := setups("dsr")[0].start(t).open(packet.UDP, 4000)
	frame := f.frame(front, f.request(0, "").IP())
	for _, traced := range []bool{false, true} {
		if traced {
			f.trace("")
		}
		batch := make([]workerio.Frame, 40)
		for i := range batch {
			batch[i].Load(slices.Concat(make([]byte, packet.Headroom), frame), packet.Headroom, packet.Headroom+len(frame))
		}
		batch[37].Buf = nil
		before := f.Backend(0).PacketsIn
		f.Pipeline.ProcessRecovering(batch, front)
		if sent := f.Backend(0).PacketsIn - before; sent != 39 || f.Drops()["panic"] != f.seen["panic"]+1 {
			t.Errorf("traced %t: %d of 39 good packets left; dropped %v", traced, sent, f.Drops())
		}
		f.seen = f.counted()
	}
}

// A worker's frames are used again, and the hash would choose the next packet's backend.
func TestAPanicLeavesNoHashInItsFrame(t *testing.T) {
	f := setups("dsr")[0].start(t).flow(packet.UDP, 4000)
	for _, l := range f.Snapshot.Listeners {
		l.QUIC = &snapshot.QUIC{} // see plantBug
	}
	f.Advance(0)
	frame, batch := f.frame(front, f.request(0, "\x40a short QUIC header").IP()), make([]workerio.Frame, 1)
	batch[0].Load(slices.Concat(make([]byte, packet.Headroom), frame), packet.Headroom, packet.Headroom+len(frame))
	f.Pipeline.ProcessRecovering(batch, front)
	if f.Drops()["panic"] != 1 || batch[0].FlowHash != 0 {
		t.Errorf("the hash is %#x; dropped %v", batch[0].FlowHash, f.Drops())
	}
}

func TestAWorkerOutlivesAPanicInOtherWork(t *testing.T) {
	s := setups("nat")[0]
	e, f := startEngine(t, s.config(), 1), (&rig{setup: s}).flow(packet.UDP, 4000)
	datagram := f.request(0, "").IP()
	e.feed(0, front, datagram)

	broken := *e.Snapshot
	broken.Backends, broken.Ending = nil, true // the sweep looks at every flow, and misses its backend
	e.Engine.Publish(&broken)
	select {
	case report := <-e.Engine.Panics():
		if len(report.Frame()) != 0 || !strings.Contains(report.Stack(), "Sweep") {
			t.Errorf("the report has %x, and\n%s", report.Frame(), report.Stack())
		}
	case <-time.After(time.Minute):
		t.Fatal("no panic was reported")
	}
	e.Engine.Publish(e.Snapshot)

	if err := e.Engine.RunOn(0, func(*dataplane.Pipeline) { panic("in a worker call") }); err == nil {
		t.Error("a worker call that panicked passed for done")
	}
	if sent := e.feed(0, front, datagram); len(sent) != 1 || e.Backend(0).Flows != 1 {
		t.Errorf("afterwards %d packets left, in %d flows", len(sent), e.Backend(0).Flows)
	}
}

// Four pipelines share a small table and the same few tuples, with damaged packets,
// fragments and errors, while the table's clock wraps.
func TestPipelinesSideBySideLeaveNothingBehind(t *testing.T) {
	all := slices.Concat(setups("nat", "dsr"), synProxied("fullnat"), proxied()[:1])
	each(t, all, func(t *testing.T, s setup) {
		cache, _ := newCache()
		rigs := s.startWith(t, simulate.Options{Workers: 4, Cache: cache})
		rigs[0].Now = 1<<53 - 20*time.Second
		for round := range uint64(4) {
			var talking sync.WaitGroup
			for i, r := range rigs {
				random := rand.New(rand.NewPCG(round, uint64(i)))
				c := traffic{s.family, random, func(port uint8, ip []byte) []simulate.Sent {
					defer r.Pipeline.Expire()
					return r.feed(port, corrupt(random, ip)...)
				}}
				talking.Go(func() {
					for range 5 {
						c.talk(30)
						c.client = c.client.Next()
					}
				})
			}
			talking.Wait()
			rigs[0].Now += 10 * time.Second
		}
		if opened := rigs[0].Backend(0).Flows; opened < 64 {
			t.Errorf("only %d flows were opened", opened)
		}
		expectNothingLeft(rigs...)
	})
}

// corrupt now and then turns a packet into fragments, an error about it, or a damaged copy.
func corrupt(random *rand.Rand, ip []byte) [][]byte {
	switch _, dst := frames.Addresses(ip); random.IntN(16) {
	case 0:
		return frames.Fragments(ip, uint32(random.IntN(4)), 8)
	case 1:
		return [][]byte{fresh.ICMPError(frames.TooBig, random.IntN(1500), dst, ip)}
	case 2:
		ip[1+random.IntN(len(ip)-1)] = byte(random.Uint32())
		frames.FixChecksums(ip)
	}
	return [][]byte{ip}
}
