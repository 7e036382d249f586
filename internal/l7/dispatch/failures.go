package dispatch

import (
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
)

// A failure adds failureCost to a backend's score and a success takes 1, so the score grows while
// more than about a tenth of the requests fail. A stray error on a busy backend marks nothing.
const (
	failureCost, failingScore, maxScore = 10, 20, 60
	// failureMemory outlasts the verdict's, so that a failing service has backends to name.
	failureMemory = time.Minute
)

// failureStats describes a backend's failed requests for the status. It ejects nothing.
type failureStats struct {
	total, hidden atomic.Uint64
	score         atomic.Int32 // a lost update does no harm
	last          atomic.Pointer[admin.RequestFailure]
}

func (f *failureStats) addFailure(reason string) {
	f.total.Add(1)
	f.last.Store(&admin.RequestFailure{At: time.Now(), Reason: reason})
	f.score.Store(min(f.score.Load()+failureCost, maxScore))
}

func (f *failureStats) addSuccess() {
	if score := f.score.Load(); score > 0 {
		f.score.CompareAndSwap(score, score-1)
	}
}

func (f *failureStats) fillStatus(status *admin.HTTPBackend) {
	status.Failures, status.HiddenFailures, status.LastFailure = f.total.Load(), f.hidden.Load(), f.last.Load()
	status.Failing = status.LastFailure != nil && f.score.Load() >= failingScore && time.Since(status.LastFailure.At) < failureMemory
}
