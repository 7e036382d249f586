package dispatch

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// Job is one request or stream to a pool, across all of its attempts.
type Job struct {
	Request   *httpmsg.Request // must not change after Do is called; nil for a stream
	Conn      *httpmsg.ConnInfo
	Client    netip.Addr
	HTTPS     bool
	Timeouts  config.HTTPTimeouts
	OnInterim func(status int, header httpmsg.Header)

	// Backend is set to the address of the last attempt.
	Backend netip.AddrPort
	// HiddenFailures is set to the attempts that failed before one succeeded.
	HiddenFailures int

	pool         *Pool
	state        *poolState
	start        time.Duration
	token, key   string        // its sticky token, and what is hashed; either may be empty
	private      bool          // its connections serve no other client
	replay       *replayBuffer // nil unless the body streams
	tried        []uint32
	triedStorage [4]uint32  // saves allocating tried
	failed       []*backend // those of the failed attempts that another replaced
}

// Attempts counts how often the request was tried.
func (j *Job) Attempts() int { return len(j.tried) }

// Do sends the job's request, with retries and hedging. It returns either the
// attempt that got the response, which the caller must close, or a fault.
func (t Target) Do(ctx context.Context, j *Job) (a *Attempt, fault *Fault) {
	p := t.pool
	j.pool, j.state, j.tried = p, t.state(), j.triedStorage[:0]
	if !p.active.TryAcquire(j.state.Breakers.Active) {
		return nil, tooManyActive
	}
	if err := panics.Catch(func() { a, fault = j.run(ctx) }); err != nil {
		fault = Panicked(err)
	}
	if fault != nil {
		p.active.Release()
		return nil, fault
	}
	a.returned = true
	j.setStickyCookie(a)
	if j.private {
		j.keepLogin(a.backend)
	}
	return a, nil
}

func (j *Job) run(ctx context.Context) (*Attempt, *Fault) {
	j.start = uptime()
	j.readSession()
	j.mirror()
	b, fault := j.pickFirst()
	if fault != nil {
		return nil, fault
	}
	j.pool.budget.addRequest(j.start)
	j.bufferBody()
	body, _ := j.openBody()
	a := j.sendHedged(ctx, j.newAttempt(ctx, b, body))
	if hedge := j.state.Hedge; hedge != nil && hedge.Delay == 0 && a.succeeded() && j.hedgeable() {
		j.pool.latency.observe(uptime() - j.start)
	}
	for retries := 1; retries < j.state.Retries.Attempts && ctx.Err() == nil && j.shouldRetry(a); retries++ {
		next, fault := j.nextAttempt(ctx, j.meetsRestart(a))
		if fault != nil {
			j.Backend = a.conns.address
			a.Close()
			return nil, fault
		} else if next == nil {
			break
		}
		pause := backoff(j.state.Retries.Backoff, retries)
		repeat, earlier := next.backend == a.backend, a.fault
		if repeat {
			pause += time.Duration(retries) * min(restartPause, j.state.Upstream.ConnectTimeout)
		}
		j.replace(a)
		a = next
		j.pool.retries.Add(1)
		// If clients that give up during this wait counted as gone, a dead backend's service would look well.
		if waited := concurrent.Sleep(ctx, pause, nil); repeat && !waited {
			a.fault = earlier
		} else {
			a.send()
		}
		j.pool.retrying.Release()
	}
	j.Backend = a.conns.address
	if a.fault != nil {
		a.Close()
	} else if a.succeeded() {
		j.countHidden()
	}
	return a, a.fault
}

// countHidden follows a success.
func (j *Job) countHidden() {
	j.HiddenFailures = len(j.failed)
	for _, b := range j.failed {
		b.failures.hidden.Add(1)
	}
}

// replace closes an attempt whose place another takes.
func (j *Job) replace(a *Attempt) {
	if a.failureCounted {
		j.failed = append(j.failed, a.backend)
	}
	a.Close()
}

// pickFirst picks by login, then by sticky cookie, then by hash, then by the
// pool's policy. Picking increments the backend's load.Active.
func (j *Job) pickFirst() (*backend, *Fault) {
	if b := j.pickLogin(); b != nil {
		return b, nil
	}
	s := j.state
	if s.Sticky != nil {
		if target, ok := s.targets[j.token]; ok {
			if s.picker.PickAt(target.index) {
				return s.backends[target.id], nil
			}
		}
		if j.key != "" {
			if id, spilled, ok := s.picker.PickBounded(xxhash.Sum64String(j.key), s.Sticky.MaxLoad); ok {
				if spilled {
					j.pool.spilled.Add(1)
				}
				return s.backends[id], nil
			}
		}
	}
	return j.pickByPolicy()
}

func (j *Job) pickByPolicy() (*backend, *Fault) {
	s := j.state
	switch id, outcome := s.picker.Pick(balance.Request{FlowHash: rand.Uint64(), Source: j.Client, Now: balance.Now()}); outcome {
	case balance.Picked:
		return s.backends[id], nil
	case balance.AllFull:
		return nil, backendsFull
	}
	return nil, noBackend
}

// pickAgain picks a backend for a retry or hedge, from the pool's latest state.
// It picks by hash so as not to advance the policy's rotation, which would send
// the failing backend more than its share of first attempts.
func (j *Job) pickAgain(avoid []uint32) *backend {
	s, hash := j.pool.state.Load(), rand.Uint64()
	if j.key != "" {
		hash = xxhash.Sum64String(j.key)
	}
	if id, ok := s.picker.PickByHash(hash, avoid); ok {
		return s.backends[id]
	}
	return nil
}
