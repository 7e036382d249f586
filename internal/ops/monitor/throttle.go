package monitor

import (
	"context"
	"sync"
	"time"
)

// After a build, a pacer rests for restFactor times as long as it took, within these bounds.
const (
	restFactor = 4
	leastRest  = 20 * time.Millisecond
	mostRest   = 2 * time.Second
)

// pacer makes the cost of a page independent of how many ask for it. It runs one
// build at a time and rests after each; all who asked meanwhile share the next.
// No answer is older than its request.
type pacer struct {
	build func() (body, error)

	mu      sync.Mutex
	waiting *round // not begun yet
	running bool
}

type round struct {
	done chan struct{}
	body body
	err  error
}

func (p *pacer) next(ctx context.Context) (body, error) {
	r := p.join()
	select {
	case <-r.done:
		return r.body, r.err
	case <-ctx.Done():
		return body{}, context.Cause(ctx)
	}
}

func (p *pacer) join() *round {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waiting == nil {
		p.waiting = &round{done: make(chan struct{})}
	}
	if !p.running {
		p.running = true
		go p.run()
	}
	return p.waiting
}

func (p *pacer) run() {
	for r := p.begin(); r != nil; r = p.begin() {
		began := time.Now()
		r.body, r.err = p.build()
		close(r.done)
		time.Sleep(min(max(restFactor*time.Since(began), leastRest), mostRest))
	}
}

func (p *pacer) begin() (r *round) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, p.waiting, p.running = p.waiting, nil, p.waiting != nil
	return r
}
