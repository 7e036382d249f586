package dataplane

import "errors"

var (
	errStopped  = errors.New("fwd is stopping")
	errPanicked = errors.New("a worker met a bug in fwd; the log has the details")
)

// ask has a worker do something between two batches, and waits for it. Only
// workers may lock flows: a goroutine of the control plane could be
// descheduled while it held one. The errand must be short, and must not allocate.
func (e *Engine) ask(errand func(*Pipeline)) error {
	return e.askWorker(e.nextWorker(), errand)
}

// askInSteps is ask for a longer errand. The worker forwards a batch after each step.
func (e *Engine) askInSteps(step func(*Pipeline) (more bool)) error {
	w := e.nextWorker()
	var errand func(*Pipeline)
	errand = func(p *Pipeline) {
		if step(p) {
			w.errand.Store(&errand)
		}
	}
	return e.askWorker(w, errand)
}

func (e *Engine) nextWorker() *worker { return e.workers[e.asked.Add(1)%uint64(len(e.workers))] }

func (e *Engine) askWorker(w *worker, errand func(*Pipeline)) error {
	e.errands.Lock()
	defer e.errands.Unlock()
	switch {
	case e.stopped:
		return errStopped
	case e.paused.Load():
		w.pipeline.Begin(e.current.Load(), e.Now())
		for next := &errand; next != nil; next = w.errand.Swap(nil) {
			(*next)(w.pipeline)
		}
	default:
		w.errand.Store(&errand)
		w.bell.Ring()
		return <-w.errandDone
	}
	return nil
}

func (w *worker) runErrand() {
	errand := w.errand.Load()
	if errand == nil {
		return
	}
	w.errand.Store(nil)
	switch finished := w.pipeline.survives(func() { (*errand)(w.pipeline) }); {
	case !finished:
		w.errandDone <- errPanicked // the channel has room
	case w.errand.Load() != nil:
		w.bell.Ring() // it has another step
	default:
		w.errandDone <- nil
	}
}

// Check returns once every worker has shown that it still goes round its loop.
func (e *Engine) Check() (err error) {
	for i := 0; i < len(e.workers) && err == nil; i++ {
		err = e.askWorker(e.workers[i], func(*Pipeline) {})
	}
	return err
}
