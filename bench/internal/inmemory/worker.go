package inmemory

import (
	"fmt"
	"time"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/dataplane"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/xsk"
)

const (
	// BatchSize is what a busy worker gets from its ring.
	BatchSize = xsk.BatchSize
	// headroom is where the kernel puts a frame in its buffer.
	headroom = xsk.FrameSize - xsk.FramePayload
)

// worker takes the place of package dataplane's worker and its AF_XDP rings.
type worker struct {
	number, cpu int
	balancer    *simulate.Balancer
	pipeline    *dataplane.Pipeline
	template    *wire.Template
	verifier    *verifier
	records     *rig.RecordBuilder
	traffic     Traffic
	frameSize   int

	// The worker's nth flow has the number n*stride + number.
	order  wire.Order
	stride uint32
	// now advances only while the pipeline runs, so that each packet bears the same
	// share of housekeeping as it would at full speed.
	now     time.Duration
	spent   time.Duration
	correct uint64

	port    uint8 // by which the prepared batch arrives
	buffers [BatchSize][xsk.FrameSize]byte
	frames  [BatchSize]workerio.Frame
	flows   []uint32
	sent    []*workerio.Frame
}

func newWorker(b *simulate.Balancer, c Case, number, cpu int) *worker {
	size := c.datagrams().FrameSize()
	w := &worker{
		number: number, cpu: cpu, balancer: b, now: b.Now, traffic: c.Traffic, port: simulate.Back,
		template: wire.NewTemplate(c.datagrams(), size), verifier: newVerifier(c), frameSize: size,
		flows: make([]uint32, BatchSize), sent: make([]*workerio.Frame, BatchSize),
	}
	w.pipeline = b.Pipeline(number, w)
	return w
}

// prepare writes the frames of the next flows, or the replies that are due.
func (w *worker) prepare(count int) {
	w.flows, w.sent = w.flows[:count], w.sent[:0]
	if w.traffic == Bidirectional && w.port == simulate.Front {
		w.port = simulate.Back
		for i := range w.flows {
			// All workers visit their flows in the same order, so this is the flow
			// whose request the next worker has just forwarded.
			w.flows[i] += (uint32(w.number)+1)%w.stride - uint32(w.number)
			w.writeReply(w.buffers[i][headroom:], w.flows[i])
		}
		return
	}
	w.port = simulate.Front
	for i := range w.flows {
		w.flows[i] = w.order.Next()*w.stride + uint32(w.number)
		w.template.Write(w.buffers[i][headroom:], w.flows[i])
	}
}

// forward times the prepared batch, and then checks it.
func (w *worker) forward() error {
	began := time.Now()
	w.process()
	took := time.Since(began)
	w.spent += took
	if w.traffic == RateLimited {
		took = time.Duration(len(w.flows)) * time.Duration(w.stride) * time.Second / (packetLimit / 2)
	}
	w.now += took

	if len(w.sent) != len(w.flows) {
		return fmt.Errorf("%d of %d frames left by the other link", len(w.sent), len(w.flows))
	}
	accepts := w.verifier.accepts
	if w.port == simulate.Back {
		accepts = w.acceptsReply
	}
	for i, f := range w.sent {
		if frame := f.Buf[f.Start:f.End]; !accepts(frame, w.flows[i]) {
			return fmt.Errorf("a frame of flow %d left wrongly rewritten: %x", w.flows[i], frame)
		}
		w.correct++
	}
	return nil
}

// process is all that is timed: one iteration of the real worker's loop, without its rings.
func (w *worker) process() {
	w.pipeline.Begin(w.balancer.Snapshot, w.now)
	w.pipeline.Expire()
	w.pipeline.Review()
	frames := w.frames[:len(w.flows)]
	for i := range frames {
		frames[i].Load(w.buffers[i][:], headroom, headroom+w.frameSize)
	}
	w.pipeline.Process(frames, w.port)
}

// Link implements workerio.Output.
func (w *worker) Link(port uint8, f *workerio.Frame) bool {
	if port != w.port {
		w.sent = append(w.sent, f)
	}
	return port != w.port
}

// Kernel implements workerio.Output.
func (w *worker) Kernel([]byte, packet.Addr) bool { return false }

// Return implements workerio.Output.
func (w *worker) Return(int, *workerio.Frame) bool { return false }

// Probe implements workerio.Output.
func (w *worker) Probe([]byte) bool { return false }
