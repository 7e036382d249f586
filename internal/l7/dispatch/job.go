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
	Request    *httpmsg.Request // not to be changed once it is sent
	Client     netip.Addr
	HTTPS      bool
	ListenPort uint16 // the service's
	Timeouts   config.HTTPTimeouts
	OnInterim  func(status int, header httpmsg.Header)

	// Backend is where the last attempt went.
	Backend netip.AddrPort

	pool         *Pool
	state        *poolState
	replay       *replayBuffer // nil unless the body streams
	tried        []uint32
	triedStorage [4]uint32
}

// Attempts counts the backends that were tried.
func (j *Job) Attempts() int { return len(j.tried) }

// Do returns an answer, which the caller must close, or why there is none.
func (p *Pool) Do(ctx context.Context, j *Job) (*Attempt, *Fault) {
	j.pool, j.state, j.tried = p, p.state.Load(), j.triedStorage[:0]
	if !p.active.TryAcquire(j.state.Breakers.Active) {
		return nil, tooManyActive
	}
	a, fault := j.run(ctx)
	if fault != nil {
		p.active.Release()
		return nil, fault
	}
	a.returned = true
	j.setStickyCookie(a)
	return a, nil
}

func (j *Job) run(ctx context.Context) (*Attempt, *Fault) {
	start := uptime()
	b, fault := j.pickFirst(balance.Request{FlowHash: rand.Uint64(), Source: j.Client, Now: start})
	if fault != nil {
		return nil, fault
	}
	j.pool.budget.addRequest(start)
	j.bufferBody()
	body, _ := j.openBody()
	a := j.sendHedged(ctx, j.newAttempt(ctx, b, body))
	if hedge := j.state.Hedge; hedge != nil && hedge.Delay == 0 && a.succeeded() && j.hedgeable() {
		j.pool.latency.observe(uptime() - start)
	}
	for retries := 1; retries < j.state.Retries.Attempts && ctx.Err() == nil && j.shouldRetry(a); retries++ {
		next, fault := j.nextAttempt(ctx)
		if fault != nil {
			j.Backend = a.conns.address
			a.Close()
			return nil, fault
		} else if next == nil {
			break
		}
		a.Close()
		a = next
		j.pool.retries.Add(1)
		sleep(ctx, backoff(j.state.Retries.Backoff, retries))
		a.send()
		j.pool.retrying.Release()
	}
	j.Backend = a.conns.address
	if a.fault != nil {
		a.Close()
	}
	return a, a.fault
}

func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-time.After(duration):
	case <-ctx.Done():
	}
}

func (j *Job) shouldRetry(a *Attempt) bool {
	settings := &j.state.Retries
	switch {
	case a.fault == nil:
		return j.Request.Idempotent() && slices.Contains(settings.OnStatus, a.Status)
	case !a.fault.isBackendFailure() || !a.unsent && !j.Request.Idempotent():
		return false
	case a.fault == responseTimeout:
		return settings.OnTimeout
	}
	return settings.OnError
}

// nextAttempt prepares a further attempt, if there is a backend, a body and budget
// for it. The caller leaves the breaker once that has been sent.
func (j *Job) nextAttempt(ctx context.Context) (*Attempt, *Fault) {
	p, settings := j.pool, &j.state.Retries
	if j.replay != nil && !j.replay.replayable() {
		return nil, nil
	}
	b := j.pickUntried()
	if b == nil {
		return nil, nil
	}
	if !p.retrying.TryAcquire(j.state.Breakers.Retries) {
		b.load.Active.Add(-1)
		return nil, tooManyRetries
	}
	if !p.budget.tryAddRetry(uptime(), settings.BudgetPercent, settings.Floor) {
		p.overBudget.Add(1)
	} else if body, ok := j.openBody(); ok {
		return j.newAttempt(ctx, b, body), nil
	}
	p.retrying.Release()
	b.load.Active.Add(-1)
	return nil, nil
}

func (j *Job) bufferBody() {
	if _, inMemory := j.Request.Body.(*httpmsg.MemoryBody); inMemory || j.Request.Body == nil {
		return
	}
	limit := j.state.Retries.Buffer
	// Only HTTP/2 can say of a request that was sent that it was not acted on.
	if !j.Request.Idempotent() && !j.state.Upstream.HTTP2 {
		limit = 0
	}
	j.replay = newReplayBuffer(j.Request.Body, limit)
}

// openBody returns the body from its first byte, or fails.
func (j *Job) openBody() (httpmsg.Body, bool) {
	if j.replay != nil {
		body := j.replay.open()
		return body, body != nil
	}
	if inMemory, ok := j.Request.Body.(*httpmsg.MemoryBody); ok {
		return new(*inMemory), true
	}
	return nil, true
}
