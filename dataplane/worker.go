package dataplane

import (
	"sync/atomic"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/xsk"
)

const (
	// A worker spins this long after its last frame before it sleeps.
	spinTime     = 50 * time.Microsecond
	busyPollTime = 100 * time.Millisecond
	// sleepTime is how often an idle worker wakes for housekeeping.
	sleepTime = 100 * time.Millisecond
)

// worker moves frames between one thread's sockets and its pipeline.
type worker struct {
	xsk.Binding
	engine   *Engine
	pipeline *Pipeline
	threadID int
	waker    xsk.Waker
	kernel   *rawip.Sender
	injector *rawip.Injector

	descs  [xsk.BatchSize]xsk.Desc
	frames [xsk.BatchSize]workerio.Frame
	// long collects a packet that spans frames, or holds a probe.
	long          [1]workerio.Frame
	inMultiBuffer bool

	call     atomic.Pointer[workerCall]
	callDone chan error

	snapshotInUse atomic.Pointer[snapshot.Snapshot]
	// The latest cache review that this worker began, and finished.
	reviewing   *reviewOrder
	reviewed    atomic.Pointer[reviewOrder]
	sentByXDP   uint64       // on this CPU, when the worker last ran out of frames
	seenAt      atomic.Int64 // when it last took inventory, by the engine's clock; 0 while it is paused
	frameCounts struct{ total, free, receiving, sending atomic.Int32 }
}

func newWorker(e *Engine, number int) (w *worker, err error) {
	w = &worker{engine: e, callDone: make(chan error, 1)}
	w.Sockets, w.long[0].Buf = xsk.Empty(), make([]byte, packet.BufferSize)
	w.kernel, err = rawip.OpenSender()
	if err != nil {
		return nil, err
	}
	w.waker, err = xsk.NewWaker()
	if err != nil {
		w.kernel.Close()
		return nil, err
	}
	w.injector, err = rawip.OpenInjector()
	if err != nil {
		w.close()
		return nil, err
	}
	w.pipeline = e.tables.Pipeline(number, w)
	w.pipeline.offloader.waiting = make([]waitingFlow, 0, maxWaiting)
	return w, nil
}

func (w *worker) close() {
	w.kernel.Close()
	w.waker.Close()
	w.injector.Close()
}

func (w *worker) run() {
	var lastFrame, lastCount time.Duration
	for !w.engine.paused.Load() {
		snap, now := w.engine.current.Load(), w.engine.Now()
		w.pipeline.Begin(snap, now)
		if w.snapshotInUse.Load() != snap {
			w.snapshotInUse.Store(snap)
		}
		var expiring, reviewing bool
		w.pipeline.tryStep(func() { expiring = w.pipeline.Expire() })
		w.pipeline.tryStep(func() { reviewing = w.reviewCache() })
		w.pipeline.tryStep(w.sendProbes)
		w.runCall()
		if w.serveSockets() {
			lastFrame = now
		}
		if o := &w.pipeline.offloader; len(o.waiting) > 0 {
			w.pipeline.tryStep(func() { o.insertWaiting(now != lastFrame) })
		}
		idle := !expiring && !reviewing && now != lastFrame && now-lastFrame > w.spinTime()
		if idle || now-lastCount > sleepTime {
			lastCount = now
			w.seenAt.Store(int64(now))
			w.countFrames()
		}
		if idle {
			w.Sockets.Wait(w.waker, sleepTime)
		}
	}
}

func (w *worker) spinTime() time.Duration {
	if w.engine.busyPoll {
		return busyPollTime
	}
	if cache := w.engine.cache; cache != nil && cache.SentOn(w.CPU) != w.sentByXDP {
		w.sentByXDP = cache.SentOn(w.CPU)
		return 0 // the XDP program wants this CPU
	}
	return spinTime
}

// reviewCache keeps the cache right, and tells the engine when it follows the
// latest snapshot. It reports whether there is more to do at once.
func (w *worker) reviewCache() bool {
	if wanted := w.engine.review.Load(); wanted != w.reviewing && w.engine.cache != nil {
		w.reviewing = wanted
		w.pipeline.offloader.beginReview(wanted.since)
	}
	more := w.pipeline.Review()
	if !more && w.reviewed.Load() != w.reviewing {
		w.reviewed.Store(w.reviewing)
	}
	return more
}

// serveSockets forwards a batch from each socket, and reports whether any had one.
// Sending takes a system call for each socket, so small batches leave together.
func (w *worker) serveSockets() (some bool) {
	unsent := 0
	for socket := range w.Ports {
		if unsent >= xsk.BatchSize {
			w.flush()
			unsent = 0
		}
		received := w.receive(socket)
		unsent, some = unsent+received, some || received > 0
	}
	w.flush()
	return some
}

func (w *worker) flush() { w.pipeline.counters.drops[dropTXFailed] += uint64(w.Sockets.Flush()) }

// receive forwards one batch from a socket, and returns its size.
func (w *worker) receive(socket int) int {
	descs, port := w.Sockets.Receive(socket, &w.descs), w.Ports[socket]
	n := 0
	for _, d := range descs {
		if w.inMultiBuffer || xsk.Continues(d) {
			w.process(w.frames[:n], port) // what came earlier must leave earlier
			w.appendMultiBuffer(socket, d)
			n = 0
			continue
		}
		f := &w.frames[n]
		buf, start := w.Sockets.Buffer(d)
		f.Load(buf, start, start+int(d.Len))
		f.Desc, f.InRing = d, true
		n++
	}
	w.process(w.frames[:n], port)
	if w.inMultiBuffer {
		w.receive(socket) // the kernel publishes a packet's frames together
	}
	return len(descs)
}

func (w *worker) process(frames []workerio.Frame, port uint8) {
	if len(frames) == 0 {
		return
	}
	w.pipeline.counters.received += uint64(len(frames))
	w.pipeline.processRecovering(frames, port)
	for i := range frames {
		if f := &frames[i]; f.InRing {
			w.Sockets.Release(f.Desc)
		}
	}
}

// appendMultiBuffer copies one piece of a packet that spans frames, and forwards the
// packet after the last.
func (w *worker) appendMultiBuffer(socket int, d xsk.Desc) {
	f := &w.long[0]
	if !w.inMultiBuffer {
		f.Start, f.End = packet.Headroom, packet.Headroom
	}
	buf, start := w.Sockets.Buffer(d)
	f.End += copy(f.Buf[f.End:], buf[start:start+int(d.Len)])
	w.Sockets.Release(d)
	w.inMultiBuffer = xsk.Continues(d)
	if !w.inMultiBuffer {
		w.process(w.long[:], w.Ports[socket])
	}
}

// Link implements workerio.Output. A ring's frame leaves as it is; all else is copied.
func (w *worker) Link(port uint8, f *workerio.Frame) (sent bool) {
	egress := &w.Egress[port]
	switch socket := int(egress.Sockets[fib.BucketOf(f.Hash)]); {
	case socket == xsk.NoSocket:
		sent = w.kernel.SendFrame(f.Buf[f.Start:f.End], egress.Ifindex)
	case f.InRing:
		f.InRing = false
		sent = w.Sockets.Send(socket, f.Desc, f.Start, f.End)
	default:
		sent = w.Sockets.SendCopy(socket, f.Buf[f.Start:f.End])
	}
	if sent {
		w.pipeline.counters.sent++
	}
	return sent
}

// Kernel implements workerio.Output.
func (w *worker) Kernel(ip []byte, towards packet.Addr) bool {
	return w.kernel.Send(ip, towards.IP())
}

// Return implements workerio.Output.
func (w *worker) Return(ifindex int, f *workerio.Frame) bool {
	return w.injector.Inject(ifindex, f.Buf[f.Start:f.End])
}

// Probe implements workerio.Output.
func (w *worker) Probe(ip []byte) bool { return w.engine.probes.answer(ip) }

// sendProbes sends a few of the probes that wait. Any worker may take them.
func (w *worker) sendProbes() {
	const perBatch = 16
	for range perBatch {
		backend, ok := w.engine.probes.take(&w.long[0].Packet)
		if !ok {
			return
		}
		w.pipeline.sendProbe(&w.long[0], backend)
	}
	w.waker.Wake() // there may be more
}

func (w *worker) countFrames() {
	count := w.Sockets.FrameCounts()
	w.frameCounts.total.Store(int32(count.Total))
	w.frameCounts.free.Store(int32(count.Free))
	w.frameCounts.receiving.Store(int32(count.Receiving))
	w.frameCounts.sending.Store(int32(count.Sending))
}
