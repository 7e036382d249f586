package xsk

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// aboutToWrap returns a ring whose indices are about to wrap. That takes four billion
// frames, too many for a test against the kernel.
func aboutToWrap[T uint64 | unix.XDPDesc]() ring[T] {
	r := ring[T]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32), entries: new([ringSize]T), index: 1<<32 - 1000}
	r.producer.Store(r.index)
	r.consumer.Store(r.index)
	return r
}

func wrappingGroup(t *testing.T, frames int) (*Group, *socket) {
	buffers := umem{frameSize: FrameSize}
	if err := buffers.create(frames); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(buffers.close)
	g := &Group{umem: buffers, options: Options{MultiBuffer: true}, free: make([]uint64, 0, frames), sockets: []socket{{
		rx: aboutToWrap[Desc](), tx: aboutToWrap[Desc](), fill: aboutToWrap[uint64](), completion: aboutToWrap[uint64](),
	}}}
	for frame := range frames {
		g.Release(Desc{Addr: uint64(frame) * FrameSize})
	}
	return g, &g.sockets[0]
}

// actAsKernel consumes entries from one ring and produces an answer to each on
// another.
func actAsKernel[From, To uint64 | unix.XDPDesc](from *ring[From], to *ring[To], most int, answer func(From) To) {
	for range min(most, int(from.producer.Load()-from.consumer.Load())) {
		to.entries[(to.producer.Add(1)-1)%ringSize] = answer(from.entries[(from.consumer.Add(1)-1)%ringSize])
	}
}

func TestNoFrameIsLostOrDoubledAsTheIndicesWrap(t *testing.T) {
	const frames = 2*ringSize + BatchSize
	g, s := wrappingGroup(t, frames)
	random, refused := rand.New(rand.NewPCG(1, 1)), 0
	receive := func(addr uint64) Desc { return Desc{Addr: addr + unix.XDP_PACKET_HEADROOM, Len: 64} }
	complete := func(most int) {
		s.tx.producer.Store(s.tx.index)
		actAsKernel(&s.tx, &s.completion, most, func(d Desc) uint64 { return d.Addr })
		g.reclaimCompleted(s)
	}
	var batch [BatchSize]Desc
	for range 200 {
		g.refill(s)
		actAsKernel(&s.fill, &s.rx, random.IntN(BatchSize), receive)
		for _, d := range g.Receive(0, &batch) {
			if drop := random.IntN(8) == 0; drop {
				g.Release(d)
				continue
			}
			_, start := g.Buffer(d)
			if queued := g.Send(0, d, start-20, start+64); !queued {
				refused++
			}
		}
		complete(random.IntN(BatchSize / 2)) // slower than frames arrive
		if n := g.FrameCounts(); n.Free+n.Receiving+n.Sending != frames || n.Receiving > ringSize || n.Sending > ringSize {
			t.Fatalf("%+v", n)
		}
	}
	complete(ringSize)
	all := slices.Clone(g.free)
	actAsKernel(&s.fill, &s.rx, ringSize, func(addr uint64) Desc { all = append(all, addr); return Desc{} })
	slices.Sort(all)
	if total, distinct := len(all), len(slices.Compact(all)); total != frames || distinct != frames || refused == 0 {
		t.Errorf("%d frames of %d are left, %d of them different, after %d refusals", total, frames, distinct, refused)
	}
}

func TestALongPacketIsQueuedWholeOrNotAtAll(t *testing.T) {
	g, s := wrappingGroup(t, 9)
	long := bytes.Repeat([]byte("jumbo"), 1800)
	first, second := g.SendCopy(0, long), g.SendCopy(0, long)
	if !first || second || g.FrameCounts().Free != 4 {
		t.Fatalf("nine frames take one packet of five, but: %+v", g.FrameCounts())
	}
	var got []byte
	s.tx.producer.Store(s.tx.index)
	actAsKernel(&s.tx, &s.completion, ringSize, func(d Desc) uint64 {
		frame, start := g.Buffer(d)
		got = append(got, frame[start:][:d.Len]...)
		if Continues(d) != (len(got) < len(long)) {
			t.Errorf("continues = %t after %d bytes", Continues(d), len(got))
		}
		return d.Addr
	})
	if !bytes.Equal(got, long) {
		t.Error("the pieces do not make the packet")
	}
}

func TestOversizedPacketIsNotQueued(t *testing.T) {
	for multiBuffer, frames := range map[bool]int{false: 1, true: 17} {
		g, _ := wrappingGroup(t, 64)
		g.options.MultiBuffer = multiBuffer
		packet := make([]byte, frames*FrameSize+1)
		oversized, largest := g.SendCopy(0, packet), g.SendCopy(0, packet[1:])
		if oversized || !largest || g.FrameCounts().Sending != frames {
			t.Errorf("a packet may have %d frames, but: %+v", frames, g.FrameCounts())
		}
	}
}
