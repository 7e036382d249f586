package dispatch

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// budgetWindow is how many seconds of traffic count as recent.
const budgetWindow = 10

// retryBudget keeps retries to a share of recent requests, so that a failing pool
// does not get a multiple of its load. Times are monotonic and not negative.
type retryBudget struct {
	mu    sync.Mutex // guards slots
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

func (b *retryBudget) addRequest(now time.Duration) {
	b.mu.Lock()
	b.slotLocked(now).requests++
	b.mu.Unlock()
}

// tryAddRetry counts a retry, unless the recent retries would then exceed floor
// plus percent of the recent requests.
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

func (j *Job) shouldRetry(a *Attempt) bool {
	settings := &j.state.Retries
	switch {
	case a.fault == nil:
		return j.Request.Idempotent() && slices.Contains(settings.OnStatus, a.Status)
	case !a.fault.isBackendFailure() || !a.unsent && !j.Request.Idempotent():
		return false
	case a.fault == responseTimeout:
		return settings.OnTimeout
	}
	return settings.OnError
}

// nextAttempt prepares a retry or hedge. It returns no attempt if there is no other
// backend, the body cannot be replayed, or the budget is spent. The caller sends
// the attempt and then releases the pool's retrying breaker.
func (j *Job) nextAttempt(ctx context.Context) (*Attempt, *Fault) {
	p, settings := j.pool, &j.state.Retries
	if j.replay != nil && !j.replay.replayable() {
		return nil, nil
	}
	b := j.pickUntried()
	if b == nil {
		return nil, nil
	}
	if !p.retrying.TryAcquire(j.state.Breakers.Retries) {
		b.load.Active.Add(-1)
		return nil, tooManyRetries
	}
	if !p.budget.tryAddRetry(uptime(), settings.BudgetPercent, settings.Floor) {
		p.overBudget.Add(1)
	} else if body, ok := j.openBody(); ok {
		return j.newAttempt(ctx, b, body), nil
	}
	p.retrying.Release()
	b.load.Active.Add(-1)
	return nil, nil
}
