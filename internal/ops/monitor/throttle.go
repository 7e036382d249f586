package monitor

import (
	"context"
	"sync"
	"time"
)

// After a build, a throttle pauses for pauseFactor times as long as it took, within these
// bounds.
const (
	pauseFactor = 4
	minPause    = 20 * time.Millisecond
	maxPause    = 2 * time.Second
)

// throttle makes the cost of a page independent of the number of clients. It runs one build at
// a time and pauses after each. All requests that arrive meanwhile share the next build, so no
// response is older than its request.
type throttle struct {
	build func() (body, error)

	mu      sync.Mutex   // guards pending and running
	pending *buildResult // the next build, if any request waits for one
	running bool
}

type buildResult struct {
	done chan struct{}
	body body
	err  error
}

func (t *throttle) get(ctx context.Context) (body, error) {
	r := t.join()
	select {
	case <-r.done:
		return r.body, r.err
	case <-ctx.Done():
		return body{}, context.Cause(ctx)
	}
}

func (t *throttle) join() *buildResult {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pending == nil {
		t.pending = &buildResult{done: make(chan struct{})}
	}
	if !t.running {
		t.running = true
		go t.run()
	}
	return t.pending
}

func (t *throttle) run() {
	for r := t.takePending(); r != nil; r = t.takePending() {
		start := time.Now()
		r.body, r.err = t.build()
		close(r.done)
		time.Sleep(min(max(pauseFactor*time.Since(start), minPause), maxPause))
	}
}

// takePending returns the next build to run. If there is none, the caller must exit, and the
// next request starts a new goroutine.
func (t *throttle) takePending() *buildResult {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.pending
	t.pending, t.running = nil, r != nil
	return r
}
