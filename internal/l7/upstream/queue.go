package upstream

import (
	"context"
	"time"
)

// waiter is the state of a request that may have to wait for a connection or stream.
type waiter struct {
	maxPending int
	timer      *time.Timer // nil until it has had to wait
}

// unlockToWaitLocked queues the request, releases p.mu until something may have
// become free, and then takes it again. The caller must check again what is free.
func (p *ConnPool) unlockToWaitLocked(ctx context.Context, w *waiter) error {
	wakeup := make(chan struct{})
	queue := p.waiters.PushFront // a request that has waited before keeps its place
	if w.timer == nil {
		if !p.options.Pending.TryAcquire(w.maxPending) {
			return ErrTooManyPending
		}
		w.timer, queue = time.NewTimer(p.options.ConnectTimeout), p.waiters.PushBack
	}
	entry := queue(wakeup)
	p.mu.Unlock()
	var err error
	select {
	case <-wakeup:
	case <-w.timer.C:
		err = ErrNoConnection
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	p.mu.Lock()
	if err != nil {
		p.waiters.Remove(entry)
		p.wakeLocked() // pass on a wakeup that may have come at the same time
	}
	return err
}

func (p *ConnPool) stopWaiting(w *waiter) {
	if w.timer != nil {
		w.timer.Stop()
		p.options.Pending.Release()
	}
}

// wakeLocked wakes the request that has waited longest.
func (p *ConnPool) wakeLocked() {
	if first := p.waiters.Front(); first != nil {
		close(p.waiters.Remove(first).(chan struct{}))
	}
}

// freeSlotLocked accounts for a connection that was closed or could not be dialled.
func (p *ConnPool) freeSlotLocked() {
	p.open--
	p.wakeLocked()
}
