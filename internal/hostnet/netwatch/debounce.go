package netwatch

import (
	"context"
	"time"
)

const (
	// settleTime lets the announcements of one command arrive together.
	settleTime = 5 * time.Millisecond
	// restFactor holds a job to a fifth of a core, however much changes.
	restFactor = 4
)

// signal is a flag that one goroutine can wait for.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s signal) clear() {
	select {
	case <-s:
	default:
	}
}

// debouncer runs a job soon after it is asked to, and then rests in proportion
// to the time that the job took.
type debouncer struct{ asked, hurried signal }

func newDebouncer() *debouncer { return &debouncer{newSignal(), newSignal()} }

func (d *debouncer) ask() { d.asked.send() }

// hurry is ask that cuts a rest short.
func (d *debouncer) hurry() {
	d.asked.send()
	d.hurried.send()
}

func (d *debouncer) run(ctx context.Context, job func()) {
	for {
		select {
		case <-d.asked:
		case <-ctx.Done():
			return
		}
		if !sleep(ctx, settleTime, nil) {
			return
		}
		d.asked.clear()
		d.hurried.clear()
		start := time.Now()
		job()
		sleep(ctx, restFactor*time.Since(start), d.hurried)
	}
}

// sleep waits for a time or for wake. It returns false if ctx has ended.
func sleep(ctx context.Context, d time.Duration, wake signal) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
