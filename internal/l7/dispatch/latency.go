package dispatch

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	tailSamples = 1000
	tailRefresh = 100 // samples between estimates, and before the first
)

// Tail follows the 95th percentile of the latest response times.
//
// A hedged request is observed with the time that its client waited. That is
// less than its first attempt would have taken, but still above the percentile,
// so hedging does not drag the estimate down.
type Tail struct {
	p95 atomic.Int64

	mu      sync.Mutex
	samples [tailSamples]time.Duration
	seen    int
}

// Observe adds a sample.
func (t *Tail) Observe(took time.Duration) {
	t.mu.Lock()
	t.samples[t.seen%tailSamples] = took
	t.seen++
	var recent []time.Duration
	if t.seen%tailRefresh == 0 {
		recent = slices.Clone(t.samples[:min(t.seen, tailSamples)])
	}
	t.mu.Unlock()
	if recent != nil {
		slices.Sort(recent)
		t.p95.Store(int64(recent[len(recent)*95/100]))
	}
}

// P95 is 0 until enough has been observed.
func (t *Tail) P95() time.Duration { return time.Duration(t.p95.Load()) }
