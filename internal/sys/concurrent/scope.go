package concurrent

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Scope is a context like that of context.WithCancelCause, for paths that every request takes.
// It can be embedded, and it makes no channel or map until Done or Value is called, or more than
// one function of AfterFunc waits for it. The zero Scope has no parent.
type Scope struct {
	parent context.Context
	ended  atomic.Bool

	mu        sync.Mutex // guards the fields below, and is taken before the parent's
	cause     error
	following Waiter // for the parent
	waiting   func()
	turn      uint32 // counts the functions that have been in waiting
	full      context.Context
	endFull   context.CancelCauseFunc
}

// Follow makes s end when its parent does. It must be called before s is used, and Cancel after.
func (s *Scope) Follow(parent context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.parent = parent
	s.following = AfterFunc(parent, func() { s.Cancel(context.Cause(parent)) })
}

// Cancel is a context.CancelCauseFunc.
func (s *Scope) Cancel(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if again := s.ended.Swap(true); again {
		return
	}
	s.cause = cause
	s.following.Stop()
	if s.full != nil {
		s.endFull(cause)
	}
	if s.waiting != nil {
		go s.waiting()
		s.waiting = nil
	}
}

// Err implements context.Context. It does not lag behind the parent's.
func (s *Scope) Err() error {
	if !s.ended.Load() {
		if s.parent == nil || s.parent.Err() == nil {
			return nil
		}
		s.Cancel(context.Cause(s.parent))
	}
	return context.Canceled
}

// Done implements context.Context.
func (s *Scope) Done() <-chan struct{} { return s.toFull().Done() }

// Value implements context.Context.
func (s *Scope) Value(key any) any { return s.toFull().Value(key) }

// Deadline implements context.Context. A Scope states none.
func (*Scope) Deadline() (time.Time, bool) { return time.Time{}, false }

func (s *Scope) toFull() context.Context {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.full == nil {
		s.full, s.endFull = context.WithCancelCause(context.WithoutCancel(cmp.Or(s.parent, context.Background())))
		if s.ended.Load() {
			s.endFull(s.cause)
		}
	}
	return s.full
}

// Waiter is a function that waits for the end of a context.
type Waiter struct {
	scope *Scope
	turn  uint32
	stop  func() bool // if it is not in a Scope
}

// AfterFunc is context.AfterFunc, but allocates nothing if ctx is a Scope for which nothing else waits.
func AfterFunc(ctx context.Context, f func()) Waiter {
	s, ok := ctx.(*Scope)
	if ok {
		s.mu.Lock()
		if s.waiting == nil && !s.ended.Load() {
			defer s.mu.Unlock()
			s.waiting = f
			s.turn++
			return Waiter{scope: s, turn: s.turn}
		}
		s.mu.Unlock()
	}
	return Waiter{stop: context.AfterFunc(ctx, f)}
}

// Stop reports whether it kept the function from being called.
func (w Waiter) Stop() bool {
	s := w.scope
	if s == nil {
		return w.stop != nil && w.stop()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil || s.turn != w.turn {
		return false
	}
	s.waiting = nil
	return true
}
