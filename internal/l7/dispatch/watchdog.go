package dispatch

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/config"
)

// watch ends an attempt that has stalled, and knows whose turn it was. Progress
// only notes the time; the one timer looks at that when it fires.
type watch struct {
	timeouts config.HTTPTimeouts
	streams  bool // the client may be silent for as long as any stream
	cancel   context.CancelCauseFunc

	last    atomic.Int64
	reading atomic.Int32 // from the client
	begun   atomic.Bool  // the response

	mu    sync.Mutex
	timer *time.Timer // nil once stopped
}

func (w *watch) start(now time.Duration, timeouts config.HTTPTimeouts, streams bool, cancel context.CancelCauseFunc) {
	w.timeouts, w.streams, w.cancel = timeouts, streams, cancel
	w.last.Store(int64(now))
	w.mu.Lock()
	w.timer = time.AfterFunc(w.shortest(), w.look)
	w.mu.Unlock()
}

func (w *watch) shortest() time.Duration {
	return min(w.timeouts.Body, w.timeouts.Response, w.timeouts.Stream)
}

func (w *watch) progress() { w.last.Store(int64(clock())) }

func (w *watch) answered(now time.Duration) {
	w.last.Store(int64(now))
	w.begun.Store(true)
}

func (w *watch) look() {
	limit, fault := w.timeouts.Response, responseTimeout
	switch reading := w.reading.Load() > 0; {
	case w.begun.Load() || reading && w.streams:
		limit, fault = w.timeouts.Stream, streamTimeout
	case reading:
		limit, fault = w.timeouts.Body, SlowClient
	}
	left := time.Duration(w.last.Load()) + limit - clock()
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.timer == nil:
	case left <= 0:
		w.cancel(fault)
	default:
		w.timer.Reset(min(left, w.shortest()))
	}
}

func (w *watch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
	}
}
