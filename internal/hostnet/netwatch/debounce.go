package netwatch

import (
	"context"
	"time"
)

const (
	// debounceDelay lets the announcements of one command arrive together.
	debounceDelay = 5 * time.Millisecond
	// cooldownFactor holds a job to a fifth of a core, however much changes.
	cooldownFactor = 4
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
type debouncer struct{ triggered, urgent signal }

func newDebouncer() *debouncer { return &debouncer{newSignal(), newSignal()} }

func (d *debouncer) trigger() { d.triggered.send() }

// triggerNow is ask that cuts a rest short.
func (d *debouncer) triggerNow() {
	d.triggered.send()
	d.urgent.send()
}

func (d *debouncer) run(ctx context.Context, job func()) {
	for {
		select {
		case <-d.triggered:
		case <-ctx.Done():
			return
		}
		if !sleep(ctx, debounceDelay, nil) {
			return
		}
		d.triggered.clear()
		d.urgent.clear()
		start := time.Now()
		job()
		sleep(ctx, cooldownFactor*time.Since(start), d.urgent)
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
