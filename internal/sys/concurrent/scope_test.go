package concurrent

import (
	"context"
	"errors"
	"testing"
)

func TestAScopeEndsAllThatDependsOnIt(t *testing.T) {
	why := errors.New("why")
	root, cancel := context.WithCancelCause(t.Context())
	var parent, first, second, late Scope
	parent.Follow(root)
	stale := AfterFunc(&parent, func() { t.Error("a stopped function was called") })
	if !stale.Stop() {
		t.Error("a waiting function could not be stopped")
	}
	first.Follow(&parent)
	second.Follow(&parent)
	if stale.Stop() || first.Err() != nil {
		t.Error("a second Stop had an effect")
	}
	derived, release := context.WithCancel(&second)
	defer release()
	called := make(chan struct{})
	waiter := AfterFunc(&first, func() { close(called) })

	cancel(why)
	<-called
	late.Follow(&parent)
	for name, ctx := range map[string]context.Context{"first": &first, "second": &second, "late": &late, "derived": derived} {
		<-ctx.Done()
		if !errors.Is(ctx.Err(), context.Canceled) || !errors.Is(context.Cause(ctx), why) {
			t.Errorf("%s ended with %v, for %v", name, ctx.Err(), context.Cause(ctx))
		}
	}
	if waiter.Stop() {
		t.Error("a function that was called counts as stopped")
	}
}

func TestAScopeDoesNotEndItsParent(t *testing.T) {
	var parent, child Scope
	child.Follow(&parent)
	child.Cancel(nil)
	if parent.Err() != nil || parent.waiting != nil || !errors.Is(context.Cause(&child), context.Canceled) {
		t.Errorf("the parent has %v, and the child %v", parent.Err(), context.Cause(&child))
	}
}
