package dispatch

import (
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
)

// watchdog cancels an attempt that has stalled. Which timeout applies depends on
// whether the attempt is waiting for the client or for the backend. Progress only
// stores the time, to keep it cheap, and a single timer checks that when it fires.
type watchdog struct {
	timeouts config.HTTPTimeouts
	grpc     bool // a silent client gets the stream timeout instead of the body timeout
	attempt  *concurrent.Scope

	lastProgress atomic.Int64
	clientReads  atomic.Int32 // reads of the client's body that are in progress
	responding   atomic.Bool  // the response head has arrived

	mu    sync.Mutex  // guards timer
	timer *watchTimer // nil once stopped
}

// watchTimer is a timer that serves one watchdog after another, because resetting a timer costs
// less than making one. If it fires for the wrong one, that only checks its time too early.
type watchTimer struct {
	*time.Timer
	owner atomic.Pointer[watchdog]
}

var watchTimers = sync.Pool{New: func() any {
	t := new(watchTimer)
	t.Timer = time.AfterFunc(time.Hour, func() {
		if w := t.owner.Load(); w != nil {
			w.fire()
		}
	})
	return t
}}

func (w *watchdog) start(now time.Duration, timeouts config.HTTPTimeouts, grpc bool, attempt *concurrent.Scope) {
	w.timeouts, w.grpc, w.attempt = timeouts, grpc, attempt
	w.lastProgress.Store(int64(now))
	w.mu.Lock()
	w.timer = watchTimers.Get().(*watchTimer)
	w.timer.owner.Store(w)
	w.timer.Reset(w.shortestTimeout())
	w.mu.Unlock()
}

func (w *watchdog) shortestTimeout() time.Duration {
	return min(w.timeouts.Body, w.timeouts.Response, w.timeouts.Stream)
}

func (w *watchdog) progress() { w.lastProgress.Store(int64(uptime())) }

func (w *watchdog) responseStarted(now time.Duration) {
	w.lastProgress.Store(int64(now))
	w.responding.Store(true)
}

func (w *watchdog) fire() {
	if err := panics.Catch(w.check); err != nil {
		w.attempt.Cancel(err)
	}
}

func (w *watchdog) check() {
	limit, fault := w.timeouts.Response, responseTimeout
	switch reading := w.clientReads.Load() > 0; {
	case w.responding.Load() || reading && w.grpc:
		limit, fault = w.timeouts.Stream, streamTimeout
	case reading:
		limit, fault = w.timeouts.Body, SlowClient
	}
	left := time.Duration(w.lastProgress.Load()) + limit - uptime()
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.timer == nil:
	case left <= 0:
		w.attempt.Cancel(fault)
	default:
		w.timer.Reset(min(left, w.shortestTimeout()))
	}
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer.owner.Store(nil)
		watchTimers.Put(w.timer)
		w.timer = nil
	}
}
