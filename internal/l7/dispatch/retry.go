package dispatch

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"
)

// budgetWindow is how many seconds of traffic count as recent.
const budgetWindow = 10

// restartPause, times the number of the retry, is how long a lone backend gets to come back.
const restartPause = time.Second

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
	case a.fault.Cause == outOfResources: // there may be ports left for another backend
	case !a.fault.isBackendFailure() || !a.unsent && !j.Request.Idempotent():
		return false
	case a.fault == responseTimeout:
		return settings.OnTimeout
	}
	return settings.OnError
}

// meetsRestart reports whether an attempt failed as it does while its backend restarts, and
// no other backend has been tried.
func (j *Job) meetsRestart(a *Attempt) bool {
	return a.fault != nil && slices.Min(j.tried) == slices.Max(j.tried) &&
		(errors.Is(a.fault.Err, syscall.ECONNREFUSED) || errors.Is(a.fault.Err, syscall.ECONNRESET))
}

// nextAttempt prepares a retry or hedge. It returns no attempt if the body cannot be
// replayed, the budget is spent, or there is no other backend and mayRepeat is false. The
// caller sends the attempt and then releases the pool's retrying breaker.
func (j *Job) nextAttempt(ctx context.Context, mayRepeat bool) (*Attempt, *Fault) {
	p, settings := j.pool, &j.state.Retries
	if j.replay != nil && !j.replay.replayable() {
		return nil, nil
	}
	b := j.pickAgain(j.tried)
	repeat := b == nil && mayRepeat
	if repeat {
		b = j.pickAgain(nil)
	}
	if b == nil {
		return nil, nil
	}
	if !p.retrying.TryAcquire(j.state.Breakers.Retries) {
		b.load.Active.Add(-1)
		return nil, tooManyRetries
	}
	// In a restart every request fails, and none adds to a backend's load, so the budget does not apply.
	if !repeat && !p.budget.tryAddRetry(uptime(), settings.BudgetPercent, settings.Floor) {
		p.overBudget.Add(1)
	} else if body, ok := j.openBody(); ok {
		return j.newAttempt(ctx, b, body), nil
	}
	p.retrying.Release()
	b.load.Active.Add(-1)
	return nil, nil
}
