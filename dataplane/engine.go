package dataplane

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/offload"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/rawip"
	"example.com/fwd/internal/snapshot"
	"example.com/fwd/internal/xsk"
)

// spareProcs keeps Ps for the control plane while every worker spins.
const spareProcs = 2

// Binding is one worker's CPU and sockets.
type Binding struct {
	CPU     int
	Sockets *xsk.Group
	// Ports has the port that each socket receives from. The first sockets are
	// one for each port, in order, and also send.
	Ports []uint8
}

// Engine is the running workers.
type Engine struct {
	current  atomic.Pointer[snapshot.Snapshot] // nil stops the workers
	cache    *offload.Cache
	reviews  atomic.Uint64 // how many passes over the cache were asked for
	epoch    time.Time
	busyPoll bool
	kernel   *rawip.Sender
	probes   probeQueue
	workers  []*worker
	running  sync.WaitGroup
}

// Start runs a pinned worker for each binding, until Stop. The tables must have
// been made for as many workers.
func Start(tables *Tables, bindings []Binding, first *snapshot.Snapshot, busyPoll bool) (*Engine, error) {
	e := &Engine{cache: tables.Cache, epoch: time.Now(), busyPoll: busyPoll}
	var err error
	if e.kernel, err = rawip.Open(); err != nil {
		return nil, err
	}
	if err := e.probes.open(); err != nil {
		e.kernel.Close()
		return nil, err
	}
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(bindings)+spareProcs))
	e.current.Store(first)
	pinned := make(chan error)
	for i, binding := range bindings {
		w := &worker{Binding: binding, engine: e}
		w.pipeline, w.long[0].Buf = tables.Pipeline(i, w), make([]byte, packet.BufferSize)
		w.takeInventory()
		e.workers = append(e.workers, w)
		e.running.Go(func() {
			err := w.pin()
			if pinned <- err; err == nil {
				w.run()
			}
		})
		err = errors.Join(err, <-pinned)
	}
	if err != nil {
		e.Stop()
		return nil, err
	}
	return e, nil
}

// pin gives the goroutine a thread and a CPU of its own. It never unlocks, so
// the thread ends with it and no other goroutine inherits the CPU.
func (w *worker) pin() error {
	runtime.LockOSThread()
	w.threadID = unix.Gettid()
	var cpus unix.CPUSet
	cpus.Set(w.CPU)
	if err := unix.SchedSetaffinity(0, &cpus); err != nil {
		return fmt.Errorf("pin a worker to CPU %d: %w", w.CPU, err)
	}
	return nil
}

// Publish replaces the snapshot, and returns once neither a worker nor the
// cache follows an older one. Only one goroutine may call it.
func (e *Engine) Publish(next *snapshot.Snapshot) {
	// Workers change over one by one. All must know the new IDs before any of
	// them puts one into the table that they share.
	known := *e.current.Load()
	known.Routes, known.Listeners, known.Backends = next.Routes, next.Listeners, next.Backends
	e.swap(&known)
	e.swap(next)
	if e.cache != nil && e.cache.Len() > 0 {
		review := e.reviews.Add(1)
		e.await(func(w *worker) bool { return w.reviewed.Load() == review })
	}
}

func (e *Engine) swap(next *snapshot.Snapshot) {
	e.current.Store(next)
	e.await(func(w *worker) bool { return w.adopted.Load() == next })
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
		w.Sockets.Wake()
	}
}

// Stop ends the workers. The sockets and tables are the caller's to close.
func (e *Engine) Stop() {
	e.current.Store(nil)
	e.wake()
	e.running.Wait()
	e.probes.close()
	e.kernel.Close()
}

// WorkerStatus describes one worker.
type WorkerStatus struct {
	ThreadID       int
	Received, Sent uint64
	Frames         xsk.Inventory
}

// Workers describes the workers, in the order of their bindings.
func (e *Engine) Workers() []WorkerStatus {
	all := make([]WorkerStatus, len(e.workers))
	for i, w := range e.workers {
		c, frames := w.pipeline.counters, &w.inventory
		all[i] = WorkerStatus{w.threadID, atomic.LoadUint64(&c.received), atomic.LoadUint64(&c.sent), xsk.Inventory{
			Total: int(frames.total.Load()), Free: int(frames.free.Load()),
			Receiving: int(frames.receiving.Load()), Sending: int(frames.sending.Load()),
		}}
	}
	return all
}
