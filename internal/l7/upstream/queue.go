package upstream

import (
	"context"
	"time"
)

// waiter is a request's wait for a connection or a stream.
type waiter struct {
	maxPending int
	timer      *time.Timer // nil until it has had to wait
}

// unlockToWaitLocked is called with b.mu held, and returns with it held once it is worth
// looking again.
func (p *ConnPool) unlockToWaitLocked(ctx context.Context, w *waiter) error {
	wakeup := make(chan struct{})
	queue := p.waiters.PushFront // it was woken in vain, and keeps its place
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
		p.wakeLocked() // in case its turn had come too
	}
	return err
}

func (p *ConnPool) stopWaiting(w *waiter) {
	if w.timer != nil {
		w.timer.Stop()
		p.options.Pending.Release()
	}
}

// wakeLocked tells the longest waiter that something has come free. b.mu is held.
func (p *ConnPool) wakeLocked() {
	if first := p.waiters.Front(); first != nil {
		close(p.waiters.Remove(first).(chan struct{}))
	}
}

// freeSlotLocked gives up a connection's place under the limit. b.mu is held.
func (p *ConnPool) freeSlotLocked() {
	p.open--
	p.wakeLocked()
}
