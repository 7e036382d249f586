package dispatch

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/httpmsg"
)

// Job is one request on its way through a pool.
type Job struct {
	Request  *httpmsg.Request // not to be changed once it is sent
	Client   netip.Addr
	Secure   bool
	Port     uint16 // the service's
	Timeouts config.HTTPTimeouts
	Inform   func(status int, header httpmsg.Header)

	// Backend is where the last attempt went.
	Backend netip.AddrPort

	pool   *Pool
	state  *state
	replay *Replay // nil unless the body streams
	tried  []uint32
	room   [4]uint32
}

// Attempts counts the backends that were tried.
func (j *Job) Attempts() int { return len(j.tried) }

// Do returns an answer, which the caller must close, or why there is none.
func (p *Pool) Do(ctx context.Context, j *Job) (*Answer, *Fault) {
	j.pool, j.state, j.tried = p, p.state.Load(), j.room[:0]
	if !p.active.Enter(j.state.Breakers.Active) {
		return nil, tooManyActive
	}
	a, fault := j.run(ctx)
	if fault != nil {
		p.active.Leave()
		return nil, fault
	}
	a.final = true
	j.stick(a)
	return a, nil
}

func (j *Job) run(ctx context.Context) (*Answer, *Fault) {
	began := clock()
	b, fault := j.pickFirst(balance.Request{FlowHash: rand.Uint64(), Source: j.Client, Now: began})
	if fault != nil {
		return nil, fault
	}
	j.pool.budget.Earn(began)
	j.keepBody()
	body, _ := j.openBody()
	a := j.hedged(ctx, j.attempt(ctx, b, body))
	if hedge := j.state.Hedge; hedge != nil && hedge.Delay == 0 && a.good() && j.hedgeable() {
		j.pool.tail.Observe(clock() - began)
	}
	for retries := 1; retries < j.state.Retries.Attempts && ctx.Err() == nil && j.worthRetrying(a); retries++ {
		next, fault := j.another(ctx)
		if fault != nil {
			j.Backend = a.link.address
			a.Close()
			return nil, fault
		} else if next == nil {
			break
		}
		a.Close()
		a = next
		j.pool.retries.Add(1)
		pause(ctx, Backoff(j.state.Retries.Backoff, retries))
		a.send()
		j.pool.retrying.Leave()
	}
	if j.Backend = a.link.address; a.fault != nil {
		a.Close()
	}
	return a, a.fault
}

func pause(ctx context.Context, length time.Duration) {
	select {
	case <-time.After(length):
	case <-ctx.Done():
	}
}

func (j *Job) worthRetrying(a *Answer) bool {
	rules := &j.state.Retries
	switch {
	case a.fault == nil:
		return j.Request.Idempotent() && slices.Contains(rules.OnStatus, a.Status)
	case !a.fault.ofBackend() || !a.unsent && !j.Request.Idempotent():
		return false
	case a.fault == responseTimeout:
		return rules.OnTimeout
	}
	return rules.OnError
}

// another prepares a further attempt, if there is a backend, a body and budget
// for it. The caller leaves the breaker once that has been sent.
func (j *Job) another(ctx context.Context) (*Answer, *Fault) {
	p, rules := j.pool, &j.state.Retries
	if j.replay != nil && !j.replay.Intact() {
		return nil, nil
	}
	b := j.pickOther()
	if b == nil {
		return nil, nil
	}
	if !p.retrying.Enter(j.state.Breakers.Retries) {
		b.load.Active.Add(-1)
		return nil, tooManyRetries
	}
	if !p.budget.Spend(clock(), rules.BudgetPercent, rules.Floor) {
		p.overBudget.Add(1)
	} else if body, ok := j.openBody(); ok {
		return j.attempt(ctx, b, body), nil
	}
	p.retrying.Leave()
	b.load.Active.Add(-1)
	return nil, nil
}

func (j *Job) keepBody() {
	if _, whole := j.Request.Body.(*httpmsg.Whole); whole || j.Request.Body == nil {
		return
	}
	limit := j.state.Retries.Buffer
	// Only HTTP/2 can say of a request that was sent that it was not acted on.
	if !j.Request.Idempotent() && !j.state.Upstream.HTTP2 {
		limit = 0
	}
	j.replay = NewReplay(j.Request.Body, limit)
}

// openBody returns the body from its first byte, or fails.
func (j *Job) openBody() (httpmsg.Body, bool) {
	if j.replay != nil {
		body := j.replay.Open()
		return body, body != nil
	}
	if whole, ok := j.Request.Body.(*httpmsg.Whole); ok {
		return new(*whole), true
	}
	return nil, true
}
