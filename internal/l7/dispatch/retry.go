package dispatch

import (
	"math/rand/v2"
	"sync"
	"time"
)

// budgetWindow is how many seconds of traffic count as recent.
const budgetWindow = 10

// retryBudget keeps retries to a share of recent requests, so that a failing pool
// does not get a multiple of its load. Times are monotonic and not negative.
type retryBudget struct {
	mu    sync.Mutex
	slots [budgetWindow]budgetSlot
}

type budgetSlot struct {
	second            time.Duration
	requests, retries int
}

func (b *retryBudget) slotLocked(now time.Duration) *budgetSlot {
	second := now / time.Second
	slot := &b.slots[second%budgetWindow]
	if slot.second < second {
		*slot = budgetSlot{second: second}
	}
	return slot
}

// addRequest counts a request.
func (b *retryBudget) addRequest(now time.Duration) {
	b.mu.Lock()
	b.slotLocked(now).requests++
	b.mu.Unlock()
}

// tryAddRetry counts a retry, unless that would make them more than floor plus
// percent of the requests.
func (b *retryBudget) tryAddRetry(now time.Duration, percent, floor int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	current := b.slotLocked(now)
	requests, retries := 0, 0
	for _, slot := range b.slots {
		if current.second-slot.second < budgetWindow {
			requests, retries = requests+slot.requests, retries+slot.retries
		}
	}
	if retries >= floor+requests*percent/100 {
		return false
	}
	current.retries++
	return true
}

// backoff is the pause before the nth retry: random, up to a bound that starts
// at base and doubles to at most ten times that.
func backoff(base time.Duration, n int) time.Duration {
	return rand.N(min(base<<min(n-1, 4), 10*base) + 1)
}
