package monitor

import (
	"context"
	"sync"
	"time"
)

// After a build, a pacer rests for pauseFactor times as long as it took, within these bounds.
const (
	pauseFactor = 4
	minPause    = 20 * time.Millisecond
	maxPause    = 2 * time.Second
)

// throttle makes the cost of a page independent of how many ask for it. It runs one
// build at a time and rests after each; all who asked meanwhile share the next.
// No answer is older than its request.
type throttle struct {
	build func() (body, error)

	mu      sync.Mutex
	pending *buildResult // not begun yet
	running bool
}

type buildResult struct {
	done chan struct{}
	body body
	err  error
}

func (p *throttle) get(ctx context.Context) (body, error) {
	r := p.join()
	select {
	case <-r.done:
		return r.body, r.err
	case <-ctx.Done():
		return body{}, context.Cause(ctx)
	}
}

func (p *throttle) join() *buildResult {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pending == nil {
		p.pending = &buildResult{done: make(chan struct{})}
	}
	if !p.running {
		p.running = true
		go p.run()
	}
	return p.pending
}

func (p *throttle) run() {
	for r := p.takePending(); r != nil; r = p.takePending() {
		start := time.Now()
		r.body, r.err = p.build()
		close(r.done)
		time.Sleep(min(max(pauseFactor*time.Since(start), minPause), maxPause))
	}
}

func (p *throttle) takePending() (r *buildResult) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, p.pending, p.running = p.pending, nil, p.pending != nil
	return r
}
