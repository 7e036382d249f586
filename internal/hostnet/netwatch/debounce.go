package netwatch

import (
	"context"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	// debounceDelay lets the notifications caused by one command arrive together.
	debounceDelay = 5 * time.Millisecond
	// cooldownFactor limits a job to a fifth of a CPU, however often it is triggered.
	cooldownFactor = 4
)

// debouncer runs a job soon after it is triggered, and then cools down for a time
// proportional to the job's duration.
type debouncer struct{ triggered, urgent chan struct{} }

func newDebouncer() *debouncer { return &debouncer{make(chan struct{}, 1), make(chan struct{}, 1)} }

func (d *debouncer) trigger() { concurrent.Notify(d.triggered) }

// triggerNow is like trigger, but also ends a cooldown.
func (d *debouncer) triggerNow() {
	concurrent.Notify(d.triggered)
	concurrent.Notify(d.urgent)
}

func (d *debouncer) run(ctx context.Context, job func()) {
	for {
		select {
		case <-d.triggered:
		case <-ctx.Done():
			return
		}
		if !concurrent.Sleep(ctx, debounceDelay, nil) {
			return
		}
		concurrent.Poll(d.triggered)
		concurrent.Poll(d.urgent)
		start := time.Now()
		job()
		concurrent.Sleep(ctx, cooldownFactor*time.Since(start), d.urgent)
	}
}
