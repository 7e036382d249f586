package dataplane

import "errors"

// workerCall is work that the control plane has a worker do.
type workerCall func(*Pipeline)

var (
	errStopped  = errors.New("fwd is stopping")
	errPanicked = errors.New("a worker met a bug in fwd; the log has the details")
)

// runOnWorker has a worker run a function between two batches, and waits for it. Only
// workers may lock flows: a goroutine of the control plane could be descheduled while
// it held one. The function must be short, and must not allocate.
func (e *Engine) runOnWorker(call workerCall) error {
	return e.runOn(e.nextWorker(), call)
}

// runOnWorkerInSteps is runOnWorker for longer work. The worker forwards a batch after
// each step.
func (e *Engine) runOnWorkerInSteps(step func(*Pipeline) (more bool)) error {
	w := e.nextWorker()
	var call workerCall
	call = func(p *Pipeline) {
		if step(p) {
			w.call.Store(&call)
		}
	}
	return e.runOn(w, call)
}

func (e *Engine) nextWorker() *worker { return e.workers[e.calls.Add(1)%uint64(len(e.workers))] }

func (e *Engine) runOn(w *worker, call workerCall) error {
	e.callMu.Lock()
	defer e.callMu.Unlock()
	switch {
	case e.stopped:
		return errStopped
	case e.paused.Load():
		w.pipeline.Begin(e.current.Load(), e.Now())
		for next := &call; next != nil; next = w.call.Swap(nil) {
			(*next)(w.pipeline)
		}
	default:
		w.call.Store(&call)
		w.waker.Wake()
		return <-w.callDone
	}
	return nil
}

func (w *worker) runCall() {
	call := w.call.Load()
	if call == nil {
		return
	}
	w.call.Store(nil)
	switch finished := w.pipeline.tryStep(func() { (*call)(w.pipeline) }); {
	case !finished:
		w.callDone <- errPanicked // the channel has room
	case w.call.Load() != nil:
		w.waker.Wake() // the call has another step
	default:
		w.callDone <- nil
	}
}

// Check returns once every worker has shown that its loop still runs.
func (e *Engine) Check() (err error) {
	for i := 0; i < len(e.workers) && err == nil; i++ {
		err = e.runOn(e.workers[i], func(*Pipeline) {})
	}
	return err
}
