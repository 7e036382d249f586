package simulate

import (
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/workerio"
)

// Egress is where a packet went: a port, or one of these.
type Egress int

// The egresses that are not ports. Their packets have no Ethernet header.
const (
	Kernel Egress = -1 - iota
	Prober
	firstPunted
)

// Punted is the egress of a packet that is punted to the kernel on a port's interface.
func Punted(port uint8) Egress { return firstPunted - Egress(port) }

// Sent is a packet that left a pipeline.
type Sent struct {
	Egress Egress
	Bytes  []byte
}

// Worker feeds a pipeline and collects what it sends. It allocates only while
// its buffers grow.
type Worker struct {
	Pipeline *dataplane.Pipeline
	// Process is what Feed calls: Pipeline.Process, unless a test replaces it.
	Process func(frames []workerio.Frame, port uint8)
	// Congested makes every send fail.
	Congested bool

	balancer *Balancer
	frames   []workerio.Frame
	sent     []Sent
	arena    []byte
}

// Worker makes a worker, counted from 0. Call it once for each.
func (b *Balancer) Worker(number int) *Worker {
	w := &Worker{balancer: b}
	w.Pipeline = b.Pipeline(number, output{w})
	w.Process = w.Pipeline.Process
	return w
}

func (w *Worker) begin() {
	w.sent, w.arena = w.sent[:0], w.arena[:0]
	w.Pipeline.Begin(w.balancer.Snapshot, w.balancer.Now)
}

// Feed processes copies of Ethernet frames as one batch. The result is valid
// until the worker's next call.
func (w *Worker) Feed(port uint8, frames ...[]byte) []Sent {
	const tailroom = 64 // as in a ring; without it a short packet cannot take the fast path
	w.begin()
	for i, frame := range frames {
		if i == len(w.frames) {
			w.frames = append(w.frames, workerio.Frame{})
		}
		f, end := &w.frames[i], packet.Headroom+len(frame)
		if cap(f.Buf) < end+tailroom {
			f.Buf = make([]byte, end+tailroom)
		}
		f.Load(f.Buf[:end], packet.Headroom, end)
		copy(f.Buf[f.Start:], frame)
	}
	w.Process(w.frames[:len(frames)], port)
	return w.sent
}

// Advance advances the balancer's clock, and does the housekeeping that is then due.
// After a second or more, that is a whole pass over the worker's flows.
func (w *Worker) Advance(d time.Duration) []Sent {
	w.balancer.Now += d
	w.begin()
	for {
		moreToExpire := w.Pipeline.Expire()
		moreToReview := w.Pipeline.Review()
		if !moreToExpire && !moreToReview {
			return w.sent
		}
	}
}

// Restore puts saved flows into the table.
func (w *Worker) Restore(records []flowrecord.Record, count *flowrecord.RestoreStats) {
	w.begin()
	w.Pipeline.Restore(records, 0, count)
}

type output struct{ *Worker }

func (o output) Link(port uint8, f *workerio.Frame) bool {
	return o.capture(Egress(port), f.Buf[f.Start:f.End])
}

func (o output) Kernel(ip []byte, _ packet.Addr) bool { return o.capture(Kernel, ip) }

func (o output) Return(ifindex int, f *workerio.Frame) bool {
	return o.capture(Punted(uint8(ifindex-firstIfindex)), f.IP())
}

func (o output) Probe(ip []byte) bool { return o.capture(Prober, ip) }

func (o output) capture(egress Egress, bytes []byte) bool {
	if o.Congested {
		return false
	}
	start := len(o.arena)
	o.arena = append(o.arena, bytes...)
	o.sent = append(o.sent, Sent{egress, o.arena[start:len(o.arena):len(o.arena)]})
	return true
}
