package dispatch

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	latencySamples = 1000
	latencyRefresh = 100 // samples between estimates, and before the first
)

// latencyTracker estimates the 95th percentile of recent response times, for
// use as the hedge delay.
//
// A hedged request is observed with the time that its client waited. That is
// less than its first attempt would have taken, but still above the percentile,
// so hedging does not drag the estimate down.
type latencyTracker struct {
	estimate atomic.Int64

	mu      sync.Mutex // guards samples and count
	samples [latencySamples]time.Duration
	count   int
}

func (t *latencyTracker) observe(took time.Duration) {
	t.mu.Lock()
	t.samples[t.count%latencySamples] = took
	t.count++
	var recent []time.Duration
	if t.count%latencyRefresh == 0 {
		recent = slices.Clone(t.samples[:min(t.count, latencySamples)])
	}
	t.mu.Unlock()
	if recent != nil {
		slices.Sort(recent)
		t.estimate.Store(int64(recent[len(recent)*95/100]))
	}
}

// p95 returns 0 until there are enough samples.
func (t *latencyTracker) p95() time.Duration { return time.Duration(t.estimate.Load()) }
