package dispatch

import (
	"context"
	"math/rand/v2"
	"net/netip"

	"github.com/cespare/xxhash/v2"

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

// pickFirst counts the request on the backend that it returns.
func (j *Job) pickFirst(request balance.Request) (*backend, *Fault) {
	s := j.state
	if s.Sticky != nil {
		if target, ok := s.targets[s.cookie(j.Request.Header)]; ok {
			if s.picker.PickAt(target.index) {
				return s.backends[target.id], nil
			}
		}
		if key := s.hashKey(j.Request.Header); key != "" {
			if id, ok := s.picker.PickByHash(xxhash.Sum64String(key), nil); ok {
				return s.backends[id], nil
			}
		}
	}
	switch id, outcome := s.picker.Pick(request); outcome {
	case balance.Picked:
		return s.backends[id], nil
	case balance.AllFull:
		return nil, backendsFull
	}
	return nil, noBackend
}

// pickUntried takes the pool as it is now, and leaves the policy's turn alone: a
// retry that took one would send the failing backend more than its share.
func (j *Job) pickUntried() *backend {
	s, hash := j.pool.state.Load(), rand.Uint64()
	if key := s.hashKey(j.Request.Header); key != "" {
		hash = xxhash.Sum64String(key)
	}
	if id, ok := s.picker.PickByHash(hash, j.tried); ok {
		return s.backends[id]
	}
	return nil
}
