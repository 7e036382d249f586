package dataplane

import (
	"errors"
	"fmt"
	"maps"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
	"example.com/fwd/internal/xdp/xsk"
)

// spareProcs keeps Ps for the control plane while every worker spins.
const spareProcs = 2

// Engine is the running workers.
type Engine struct {
	current  atomic.Pointer[snapshot.Snapshot]
	paused   atomic.Bool
	tables   *Tables
	cache    *flowcache.Cache
	review   atomic.Pointer[reviewOrder] // the latest
	epoch    time.Time
	busyPoll bool
	probes   probeQueue
	traces   traces
	workers  []*worker
	running  sync.WaitGroup

	callMu  sync.Mutex    // guards stopped; allows one worker call at a time, and none during Pause or Resume
	calls   atomic.Uint64 // counts worker calls, so that the workers take turns
	stopped bool

	// These belong to the goroutine that publishes.
	offloadedMTUs map[int]int
	leftOut       int
}

// reviewOrder asks the workers for an urgent pass over the cache; see review.
type reviewOrder struct{ since *snapshot.Snapshot }

// NewEngine returns an engine that is paused, with a worker for each of those
// that the tables were made for.
func NewEngine(tables *Tables, first *snapshot.Snapshot, busyPoll bool) (*Engine, error) {
	e := &Engine{tables: tables, cache: tables.Cache, epoch: bootTime(), busyPoll: busyPoll}
	if err := e.probes.open(); err != nil {
		return nil, err
	}
	e.current.Store(first)
	e.paused.Store(true)
	for i := range tables.counters.Items {
		w, err := newWorker(e, i)
		if err != nil {
			e.Stop()
			return nil, err
		}
		e.workers = append(e.workers, w)
	}
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(e.workers)+spareProcs))
	return e, nil
}

// bootTime is the origin of the workers' clock. A successor reads the same clock, so
// it can check this process's SYN cookies.
func bootTime() time.Time { return time.Now().Add(-balance.Now()) }

// Now is the time by the workers' clock.
func (e *Engine) Now() time.Duration { return time.Since(e.epoch) }

// Bind gives each worker its sockets between two batches, and the CPU to which
// the next Resume pins it. On return no worker uses its earlier sockets.
func (e *Engine) Bind(bindings []xsk.Binding) {
	for i, w := range e.workers {
		_ = e.runOn(w, func(*Pipeline) { // a stopped engine uses no sockets
			w.Binding = bindings[i]
			w.countFrames()
		})
	}
}

// Resume runs the workers, each on a pinned thread.
func (e *Engine) Resume() (err error) {
	e.callMu.Lock()
	e.tables.ServeOffload()
	e.review.Store(&reviewOrder{}) // snapshots may have been published meanwhile
	e.paused.Store(false)
	pinned := make(chan error)
	for _, w := range e.workers {
		w.countFrames()
		e.running.Go(func() { w.runPinned(pinned) })
		err = errors.Join(err, <-pinned)
	}
	e.callMu.Unlock()
	if err != nil {
		e.Pause()
	}
	return err
}

// runPinned runs a worker on a thread and a CPU of its own. It never unlocks the
// thread, so that ends with the worker and no other goroutine inherits its affinity.
func (w *worker) runPinned(pinned chan<- error) {
	runtime.LockOSThread()
	if unix.Gettid() == unix.Getpid() {
		// Pinning the main thread would change what tools show as the process's
		// affinity. Keep it busy, so that the next try gets another thread.
		retried := make(chan error)
		w.engine.running.Go(func() { w.runPinned(retried) })
		pinned <- <-retried
		runtime.UnlockOSThread()
		return
	}
	w.threadID = unix.Gettid()
	var cpus unix.CPUSet
	cpus.Set(w.CPU)
	if err := unix.SchedSetaffinity(0, &cpus); err != nil {
		pinned <- fmt.Errorf("pin a worker to CPU %d: %w", w.CPU, err)
		return
	}
	w.seenAt.Store(int64(w.engine.Now()))
	pinned <- nil
	w.run()
	w.seenAt.Store(0)
}

// Pause ends the workers' threads. Frames wait in the rings meanwhile.
func (e *Engine) Pause() {
	e.callMu.Lock()
	defer e.callMu.Unlock()
	if wasPaused := e.paused.Swap(true); !wasPaused {
		e.wake()
		e.running.Wait()
	}
}

// Publish replaces the snapshot, and returns once neither a worker nor the
// cache follows an older one. Only one goroutine may call it.
func (e *Engine) Publish(next *snapshot.Snapshot) {
	previous, mtus := e.current.Load(), e.offloadedMTUs
	if e.cache != nil {
		e.offloadedMTUs, e.leftOut = e.learnedMTUs(next), e.tables.Offload(next, e.Now())
	}
	if e.paused.Load() {
		e.current.Store(next)
		return
	}
	e.swap(previous.Transitional(next))
	e.swap(next)
	if !maps.Equal(mtus, e.offloadedMTUs) {
		previous = nil
	}
	e.reviewCache(previous)
}

// ReviewCache returns once the flows' timers include all that the XDP program has
// forwarded. Only the goroutine that publishes may call it.
func (e *Engine) ReviewCache() { e.reviewCache(nil) }

func (e *Engine) reviewCache(since *snapshot.Snapshot) {
	if e.cache != nil && e.cache.Len() > 0 && !e.paused.Load() {
		order := &reviewOrder{since}
		e.review.Store(order)
		e.await(func(w *worker) bool { return w.reviewed.Load() == order })
	}
}

func (e *Engine) swap(next *snapshot.Snapshot) {
	e.current.Store(next)
	e.await(func(w *worker) bool { return w.snapshotInUse.Load() == next })
}

func (e *Engine) await(done func(*worker) bool) {
	e.wake()
	for _, w := range e.workers {
		for !done(w) {
			time.Sleep(20 * time.Microsecond)
		}
	}
}

func (e *Engine) wake() {
	for _, w := range e.workers {
		w.waker.Wake()
	}
}

// Stop ends the workers. The sockets and tables are the caller's to close.
func (e *Engine) Stop() {
	e.Pause()
	e.callMu.Lock()
	e.stopped = true
	e.callMu.Unlock()
	e.probes.close()
	for _, w := range e.workers {
		w.close()
	}
}

// stalled reports whether a worker is paused, or has been kept from its CPU.
func (e *Engine) stalled() bool { return e.paused.Load() || e.Silence() > 3*sleepTime }

// Silence is the longest time since a worker has shown that its loop runs, which each does ten
// times a second. It takes no lock, so no other work can delay the answer.
func (e *Engine) Silence() (longest time.Duration) {
	now := e.Now()
	for _, w := range e.workers {
		if seenAt := time.Duration(w.seenAt.Load()); seenAt != 0 {
			longest = max(longest, now-seenAt)
		}
	}
	return longest
}

// Workers describes the workers, in the order of their bindings.
func (e *Engine) Workers() []workerio.WorkerStats {
	all := make([]workerio.WorkerStats, len(e.workers))
	for i, w := range e.workers {
		c, frames := w.pipeline.counters, &w.frameCounts
		all[i] = workerio.WorkerStats{ThreadID: w.threadID, Received: atomic.LoadUint64(&c.received), Sent: atomic.LoadUint64(&c.sent), Frames: xsk.FrameCounts{
			Total: int(frames.total.Load()), Free: int(frames.free.Load()),
			Receiving: int(frames.receiving.Load()), Sending: int(frames.sending.Load()),
		}}
	}
	return all
}
