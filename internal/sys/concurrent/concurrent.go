// Package concurrent has the idioms of goroutines that the standard library lacks.
package concurrent

import (
	"context"
	"sync"
	"time"
)

// Sleep waits for d to pass, or for wake, which may be nil. It returns false if ctx has ended.
func Sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Await reports whether done is closed within the timeout.
func Await(done <-chan struct{}, timeout time.Duration) bool {
	select {
	case <-done:
		return true
	case <-time.After(timeout):
		return false
	}
}

// Poll reports whether a channel is closed or has a value, which it discards. It never blocks.
func Poll[T any](channel <-chan T) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}

// Notify wakes the reader of a channel that has room for one value. It never blocks.
func Notify(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Map calls f on all inputs at once, and returns the outputs in the same order.
func Map[In, Out any](inputs []In, f func(In) Out) []Out {
	outputs := make([]Out, len(inputs))
	var running sync.WaitGroup
	for i, input := range inputs {
		running.Go(func() { outputs[i] = f(input) })
	}
	running.Wait()
	return outputs
}
