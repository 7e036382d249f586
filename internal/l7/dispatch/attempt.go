package dispatch

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/wire/httpmsg"
)

// Answer is one attempt on one backend, and what came of it.
type Answer struct {
	*httpmsg.Response
	fault  *Fault
	unsent bool
	stale  bool

	job     *Job
	backend *backend
	link    *link
	request httpmsg.Request
	hedge   bool
	final   bool // it went to the caller, and holds the request's place in the pool
	judged  bool

	ctx      context.Context
	cancel   context.CancelCauseFunc
	watch    watch
	exchange upstream.Exchange
	body     responseBody
}

// attempt takes over the count that picking b has made.
func (j *Job) attempt(ctx context.Context, b *backend, body httpmsg.Body) *Answer {
	b.load.Tracked.Add(1)
	j.tried = append(j.tried, b.id)
	a := &Answer{job: j, backend: b, link: b.linkFor(j.Port), request: *j.Request}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	a.useBody(body)
	return a
}

func (a *Answer) useBody(body httpmsg.Body) {
	if a.request.Body = body; a.job.replay != nil {
		a.request.Body = requestBody{body, a}
	}
}

// send returns once there is the head of a response, or a fault.
func (a *Answer) send() {
	j, began := a.job, clock()
	a.backend.traffic.Requests.Add(1)
	streams := j.replay != nil && strings.HasPrefix(a.request.Header.Get("Content-Type"), "application/grpc")
	a.watch.start(began, j.Timeouts, streams, a.cancel)
	call := upstream.Call{Request: &a.request, MaxPending: j.state.Breakers.Pending}
	if !a.hedge {
		call.Inform = j.Inform
	}
	exchange, failure := a.link.Do(a.ctx, call)
	// The backend closed an idle connection just as it was taken. That is no
	// failure of its own, and the request has not been tried yet.
	if failure != nil && failure.Stale && a.ctx.Err() == nil && (failure.Unsent || a.request.Idempotent()) {
		if body, ok := j.openBody(); ok {
			a.useBody(body)
			call.Fresh = true
			exchange, failure = a.link.Do(a.ctx, call)
		}
	}
	if failure != nil {
		a.unsent, a.stale = failure.Unsent, failure.Stale && !call.Fresh
		a.fail(failure)
		return
	}
	now := clock()
	a.watch.answered(now)
	a.exchange, a.Response = exchange, exchange.Response()
	a.backend.traffic.Responded(a.Status, now-began)
	if failed(a.Response) {
		a.blame(fmt.Sprintf("status %d", a.Status))
	}
	if a.Body != nil {
		a.body = responseBody{a.Body, a}
		a.Body = &a.body
	}
}

func (a *Answer) good() bool { return a.fault == nil && !failed(a.Response) }

// fail finds the cause. Once the attempt has been cancelled, whatever error
// follows from that is not the backend's.
func (a *Answer) fail(failure *upstream.Failure) {
	if a.fault = a.Interrupted(); a.fault == nil {
		a.fault = backendFault(failure)
	}
	if a.fault == responseTimeout {
		a.blame("no response in time")
	} else if a.fault.ofBackend() && !a.stale {
		a.blame(failure.Err.Error())
	}
}

// Interrupted says why the exchange was ended from this side, or is nil.
func (a *Answer) Interrupted() *Fault {
	if a.ctx.Err() == nil {
		return nil
	}
	if fault, ok := errors.AsType[*Fault](context.Cause(a.ctx)); ok {
		return fault
	}
	return ClientGone
}

// Fault says why reading the body failed.
func (a *Answer) Fault() *Fault { return a.fault }

func (a *Answer) blame(what string) {
	if a.judged {
		return
	}
	a.judged = true
	a.backend.failures.Add(1)
	if rules := a.job.state.passive; rules != nil && a.backend.record.Fail(rules.Failures) {
		a.job.pool.eject(a.backend.member.Load(), fmt.Sprintf("%d requests failed in a row, the last with: %s", rules.Failures, what))
	}
}

// Close ends the exchange, complete or not.
func (a *Answer) Close() {
	a.watch.stop()
	if a.exchange != nil {
		a.exchange.Close()
		if !a.judged {
			a.backend.record.Succeed()
		}
	}
	a.cancel(nil)
	a.backend.load.Active.Add(-1)
	a.backend.load.Tracked.Add(-1)
	if a.final {
		a.job.pool.active.Leave()
	}
}

// Context ends when the exchange is to end.
func (a *Answer) Context() context.Context { return a.ctx }

// Alive notes that a tunnel has carried something.
func (a *Answer) Alive() { a.watch.progress() }

type responseBody struct {
	httpmsg.Body
	answer *Answer
}

func (b *responseBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if err == nil {
		b.answer.watch.progress()
	} else if !httpmsg.Ended(err) {
		b.answer.fail(&upstream.Failure{Err: err})
	}
	return n, err
}

type requestBody struct {
	httpmsg.Body
	answer *Answer
}

func (b requestBody) Read(p []byte) (int, error) {
	w := &b.answer.watch
	w.progress()
	w.reading.Add(1)
	n, err := b.Body.Read(p)
	w.progress()
	w.reading.Add(-1)
	if err != nil && !httpmsg.Ended(err) && !errors.Is(err, ErrSuperseded) {
		b.answer.cancel(bodyFault(err))
	}
	return n, err
}
