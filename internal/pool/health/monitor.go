package health

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"example.com/fwd/internal/sys/panics"
)

// firstRetry is how soon a probe is repeated while none has been conclusive.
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
	freeze freezeDetector
	quiet  quietFilter

	mu    sync.Mutex // guards the fields below
	plan  Plan
	timer *time.Timer
	due   time.Time
	known bool // some probe was conclusive
}

// Watch starts a monitor, which makes its first probe after delay. It calls report with
// each result, one at a time, from another goroutine.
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
	if time.Until(m.due) > plan.Interval+plan.Jitter {
		m.rescheduleLocked(plan.Interval)
	}
}

// Hasten makes the next probe start within limit, unless one is in flight.
func (m *Monitor) Hasten(limit time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Until(m.due) > limit {
		m.rescheduleLocked(limit)
	}
}

func (m *Monitor) rescheduleLocked(within time.Duration) {
	if stopped := m.timer.Stop(); stopped {
		m.scheduleLocked(time.Now().Add(randomUpTo(within)))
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

// probeGate delays probes while the process is short of CPU time. Otherwise thousands of
// runnable probes would queue ahead of every command and reload, and would use up their
// timeouts in that queue. A probe holds no slot while it waits for a backend.
var probeGate = make(chan struct{}, 16)

func yieldToOthers() {
	probeGate <- struct{}{}
	runtime.Gosched() // whatever is runnable goes first
	<-probeGate
}

func (m *Monitor) probe() {
	yieldToOthers()
	m.mu.Lock()
	plan := m.plan
	m.mu.Unlock()

	result := Run(m.ctx, plan.Timeout, plan.Probe)
	if counts := m.quiet.observe(result); !counts {
		result.Outcome = Inconclusive
	} else if m.ctx.Err() == nil {
		panics.Contain(func() { m.report(m.freeze.classify(m.ctx, plan, result)) })
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.scheduleLocked(result.At.Add(m.nextIntervalLocked(result)))
	}
}

func (m *Monitor) nextIntervalLocked(result Result) time.Duration {
	switch {
	case m.known:
		return m.plan.Interval - m.plan.Jitter + randomUpTo(2*m.plan.Jitter)
	case result.Outcome == Inconclusive:
		return min(m.plan.Interval, firstRetry)
	}
	// First probes come in a burst; a random phase spreads the later ones.
	m.known = true
	return randomUpTo(m.plan.Interval)
}

func (m *Monitor) scheduleLocked(due time.Time) {
	m.due = due
	m.timer.Reset(time.Until(due))
}

// randomUpTo returns a random duration above zero and at most limit, or zero.
func randomUpTo(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return 1 + rand.N(limit)
}
