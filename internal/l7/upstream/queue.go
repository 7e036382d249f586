package upstream

import (
	"context"
	"time"
)

// place is a request's wait for a connection or a stream.
type place struct {
	limit int
	timer *time.Timer // nil until it has had to wait
}

// wait is called with b.mu held, and returns with it held once it is worth
// looking again.
func (b *Backend) wait(ctx context.Context, p *place) error {
	turn := make(chan struct{})
	queue := b.waiters.PushFront // it was woken in vain, and keeps its place
	if p.timer == nil {
		if !b.options.Pending.Enter(p.limit) {
			return ErrTooManyPending
		}
		p.timer, queue = time.NewTimer(b.options.ConnectTimeout), b.waiters.PushBack
	}
	entry := queue(turn)
	b.mu.Unlock()
	var err error
	select {
	case <-turn:
	case <-p.timer.C:
		err = ErrNoConnection
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	b.mu.Lock()
	if err != nil {
		b.waiters.Remove(entry)
		b.wake() // in case its turn had come too
	}
	return err
}

func (b *Backend) leave(p *place) {
	if p.timer != nil {
		p.timer.Stop()
		b.options.Pending.Leave()
	}
}

// wake tells the longest waiter that something has come free. b.mu is held.
func (b *Backend) wake() {
	if first := b.waiters.Front(); first != nil {
		close(b.waiters.Remove(first).(chan struct{}))
	}
}

// vacate gives up a connection's place under the limit. b.mu is held.
func (b *Backend) vacate() {
	b.open--
	b.wake()
}
