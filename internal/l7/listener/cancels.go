package listener

import (
	"context"
	"sync"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

// cancelBurst is how many seconds' worth of cancelled requests a connection may have at once.
const cancelBurst = 4 * time.Second

// cancelBudget limits the requests that an HTTP/2 or HTTP/3 client cancels. Each costs it one
// frame, but may cost a backend a connection and a request's work.
type cancelBudget struct {
	cost time.Duration // the time in which one is earned back

	mu     sync.Mutex // guards fullAt
	fullAt time.Time
}

func (b *cancelBudget) spend() {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	b.fullAt = now.Add(max(b.fullAt.Sub(now), 0) + b.cost)
}

// debt is how long new requests have to wait, if it is positive.
func (b *cancelBudget) debt() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fullAt.IsZero() {
		return 0
	}
	return time.Until(b.fullAt) - cancelBurst
}

// await holds a request back while the budget is overdrawn. One that is cancelled meanwhile has cost nothing.
func (b *cancelBudget) await(ctx context.Context) error {
	for debt := b.debt(); debt > 0 && ctx.Err() == nil; debt = b.debt() {
		concurrent.Sleep(ctx, debt, nil)
	}
	return ctx.Err()
}
