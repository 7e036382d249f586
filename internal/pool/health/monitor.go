package health

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"
)

// firstRetry is how soon a backend is probed again while nothing is known of it.
const firstRetry = 250 * time.Millisecond

// Plan is a probe and how to repeat it.
type Plan struct {
	Probe    Probe
	Interval time.Duration // from one start to the next
	Jitter   time.Duration // each interval is longer or shorter by up to this
	Timeout  time.Duration
}

// Monitor repeats one backend's probe. Between probes it is only a timer, and
// each probe has its own goroutine, so a backend that hangs delays no other.
type Monitor struct {
	ctx    context.Context
	cancel context.CancelFunc
	report func(Result)
	vigil  vigil

	mu    sync.Mutex
	plan  Plan
	timer *time.Timer
	due   time.Time
	known bool // some probe was conclusive
}

// Watch makes the first probe after delay. It calls report with each result,
// one at a time, from another goroutine.
func Watch(plan Plan, delay time.Duration, report func(Result)) *Monitor {
	m := &Monitor{plan: plan, report: report, due: time.Now().Add(delay)}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer = time.AfterFunc(delay, m.probe)
	return m
}

// Update changes the plan from the next probe on. It never postpones that
// probe, so frequent reloads cannot starve the checks.
func (m *Monitor) Update(plan Plan) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.plan = plan
	if time.Until(m.due) > plan.Interval+plan.Jitter && m.timer.Stop() {
		m.schedule(time.Now().Add(upTo(plan.Interval)))
	}
}

// Stop ends the probes and abandons one in flight. It does not wait, so a
// report that was already on its way may still arrive.
func (m *Monitor) Stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cancel()
	m.timer.Stop()
}

// turnstile holds probes back while the process is short of CPU time. Thousands
// of runnable ones would stand before every command and reload, and spend their
// timeouts in that queue. No probe holds a place while it waits for a backend.
var turnstile = make(chan struct{}, 16)

func awaitTurn() {
	turnstile <- struct{}{}
	runtime.Gosched() // whatever is runnable goes first
	<-turnstile
}

func (m *Monitor) probe() {
	awaitTurn()
	m.mu.Lock()
	plan := m.plan
	m.mu.Unlock()

	result := Run(m.ctx, plan.Timeout, plan.Probe)
	if m.ctx.Err() == nil {
		m.report(m.vigil.judge(m.ctx, plan, result))
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.schedule(result.At.Add(m.gapAfter(result)))
	}
}

func (m *Monitor) gapAfter(result Result) time.Duration {
	switch {
	case m.known:
		return m.plan.Interval - m.plan.Jitter + upTo(2*m.plan.Jitter)
	case result.Outcome == Inconclusive:
		return min(m.plan.Interval, firstRetry)
	}
	// First probes come in a burst; a random phase spreads the later ones.
	m.known = true
	return upTo(m.plan.Interval)
}

func (m *Monitor) schedule(due time.Time) {
	m.due = due
	m.timer.Reset(time.Until(due))
}

// upTo returns a random duration above zero and at most limit, or zero.
func upTo(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return 1 + rand.N(limit)
}
