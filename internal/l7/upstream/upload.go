package upstream

import (
	"context"
	"sync"
)

// Upload is the sending of a request's body, which can outlast the response.
type Upload struct {
	once sync.Once
	done chan struct{}
	err  error
}

func newUpload() *Upload { return &Upload{done: make(chan struct{})} }

// end records the outcome. Only the first call counts.
func (u *Upload) end(err error) {
	u.once.Do(func() {
		u.err = err
		close(u.done)
	})
}

// Ended reports whether Wait would return at once.
func (u *Upload) Ended() bool {
	select {
	case <-u.done:
		return true
	default:
		return false
	}
}

// Wait returns nil once the whole body has been sent, and otherwise why it was not.
func (u *Upload) Wait(ctx context.Context) error {
	if !u.Ended() {
		select {
		case <-u.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return u.err
}
