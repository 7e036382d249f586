package dispatch

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// Attempt is one try of a request or a stream on one backend, and its outcome.
type Attempt struct {
	*httpmsg.Response
	// Stream is the backend's connection, if Connect returned the attempt.
	Stream *rawtcp.Stream

	fault  *Fault
	unsent bool // the backend cannot have acted on the request
	stale  bool // a reused connection failed, which is not held against the backend

	job            *Job
	backend        *backend
	conns          *connPool
	request        httpmsg.Request
	hedge          bool
	returned       bool // Do returned it, so Close releases the pool's active breaker
	failureCounted bool
	holdsClient    bool // it counts for its client's persistence

	ctx      concurrent.Scope
	watchdog watchdog
	exchange upstream.Exchange
	body     responseBody
}

// newAttempt takes over the increment of b.load.Active that picking b made. Close undoes it.
func (j *Job) newAttempt(ctx context.Context, b *backend, body httpmsg.Body) *Attempt {
	a := j.begin(ctx, b)
	a.conns, a.request = b.connPoolFor(j.Conn.ListenPort), *j.Request
	a.setBody(body)
	return a
}

// begin counts an attempt at b, for a request or a stream.
func (j *Job) begin(ctx context.Context, b *backend) *Attempt {
	b.load.Tracked.Add(1)
	j.tried = append(j.tried, b.id)
	a := &Attempt{job: j, backend: b}
	if m := b.member.Load(); m.Home != nil {
		a.holdsClient = m.Requests.Begin(j.Client)
	}
	a.ctx.Follow(ctx)
	return a
}

func (a *Attempt) setBody(body httpmsg.Body) {
	a.request.Body = body
	if a.job.replay != nil {
		a.request.Body = requestBody{body, a}
	}
}

// send blocks until the attempt has a response head or a fault.
func (a *Attempt) send() {
	if err := panics.Catch(a.roundTrip); err != nil {
		a.fault = Panicked(err)
	}
}

func (a *Attempt) roundTrip() {
	j, start := a.job, uptime()
	a.backend.traffic.Requests.Add(1)
	grpc := j.replay != nil && strings.HasPrefix(a.request.Header.Get("Content-Type"), "application/grpc")
	a.watchdog.start(start, j.Timeouts, grpc, &a.ctx)
	call := upstream.Call{Request: &a.request, MaxPending: j.state.Breakers.Pending, Cancel: a.ctx.Cancel}
	if j.private {
		call.Owner = j.Conn
	}
	if !a.hedge {
		call.OnInterim = j.OnInterim
	}
	exchange, failure := a.conns.Do(&a.ctx, call)
	// If the backend closed an idle connection just as it was reused, send again on
	// a fresh one. This counts neither as a backend failure nor as a retry.
	if failure != nil && failure.Stale && a.ctx.Err() == nil && (failure.Unsent || a.request.Idempotent()) {
		if body, ok := j.openBody(); ok {
			a.setBody(body)
			call.Fresh = true
			exchange, failure = a.conns.Do(&a.ctx, call)
		}
	}
	if failure != nil {
		a.unsent, a.stale = failure.Unsent, failure.Stale && !call.Fresh
		a.setFault(failure)
		return
	}
	now := uptime()
	a.watchdog.responseStarted(now)
	a.exchange, a.Response = exchange, exchange.Response()
	a.WantsBody = a.WantsBody && !grpc // a gRPC server's status ends the call in both directions
	a.backend.traffic.CountResponse(a.Status, now-start)
	if j.replay == nil { // else requestBody counts it
		a.CountBytes(int(max(a.request.Length, 0)), 0)
	}
	a.judgeResponse()
	if a.Body != nil {
		a.body = responseBody{a.Body, a}
		a.Body = &a.body
	}
}

func (a *Attempt) succeeded() bool {
	return a.fault == nil && !a.failureCounted && !slices.Contains(a.job.state.Retries.OnStatus, a.Status)
}

// setFault classifies a failure. If the attempt was cancelled, the error is a
// result of that, and the reason for the cancellation is the fault.
func (a *Attempt) setFault(failure *upstream.Failure) {
	a.fault = a.CancelCause()
	if a.fault == nil {
		a.fault = backendFault(failure)
	}
	if a.fault.isBackendFailure() && a.fault.Cause != connectFailed && a.job.pastDeadline() {
		a.fault = DeadlineExceeded
	}
	if a.fault == responseTimeout {
		a.countFailure("no response in time")
	} else if a.fault.isBackendFailure() && !a.stale {
		a.countFailure(failure.Err.Error())
	}
}

// CancelCause returns why fwd or the client cancelled the attempt, or nil.
func (a *Attempt) CancelCause() *Fault {
	if a.ctx.Err() == nil {
		return nil
	}
	cause := context.Cause(&a.ctx)
	if fault, ok := errors.AsType[*Fault](cause); ok {
		return fault
	} else if errors.Is(cause, panics.ErrPanic) {
		return Panicked(cause)
	}
	return ClientGone
}

// FinishUpload waits, after a complete response that WantsBody, until the backend has been
// sent the whole body. If it has to wait, it calls flush first. It returns what cut the body short.
func (a *Attempt) FinishUpload(flush func() error) *Fault {
	upload := a.exchange.Upload()
	if !upload.Ended() {
		a.watchdog.responding.Store(false) // the timeouts of an upload apply again
		if err := flush(); err != nil {
			return ClientGone
		}
	}
	err := upload.Wait(&a.ctx)
	if err == nil {
		return nil
	} else if fault := a.CancelCause(); fault != nil {
		return fault
	}
	return &Fault{Status: http.StatusBadGateway, Cause: UploadCut, Err: err}
}

// UploadCut is the cause of the fault for a backend that answered and then did not take the whole body.
const UploadCut = "upload_cut"

// BackendName is the name or address by which the configuration knows the backend, without a port.
func (a *Attempt) BackendName() string { return httpmsg.ServerName(a.backend.member.Load().Name) }

// Fault returns why reading the response body failed.
func (a *Attempt) Fault() *Fault { return a.fault }

// Close ends the exchange, complete or not.
func (a *Attempt) Close() {
	a.watchdog.stop()
	if a.exchange != nil {
		a.exchange.Close()
		if !a.failureCounted {
			a.backend.countSuccess()
		}
	}
	if a.job.Request == nil {
		a.endStream()
	}
	a.ctx.Cancel(nil)
	if a.holdsClient {
		a.backend.member.Load().Requests.End(a.job.Client)
	}
	a.backend.load.Active.Add(-1)
	a.backend.load.Tracked.Add(-1)
	if a.returned {
		a.job.pool.active.Release()
	}
}

// Context is cancelled when the attempt times out or is abandoned.
func (a *Attempt) Context() context.Context { return &a.ctx }

// MarkProgress restarts the stream timeout. A tunnel calls it when data passes.
func (a *Attempt) MarkProgress() { a.watchdog.progress() }

// CountBytes counts data from the client and to it as the backend's traffic.
func (a *Attempt) CountBytes(in, out int) {
	a.backend.bytesIn.Add(uint64(in))
	a.backend.bytesOut.Add(uint64(out))
}

// responseBody reports progress and read errors to its attempt.
type responseBody struct {
	httpmsg.Body
	attempt *Attempt
}

func (b *responseBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	b.attempt.CountBytes(0, n)
	if err == nil {
		b.attempt.watchdog.progress()
	} else if !httpmsg.IsEOF(err) {
		b.attempt.setFault(&upstream.Failure{Err: err})
	}
	return n, err
}

// requestBody tells the watchdog while the attempt is waiting for the client, and
// cancels the attempt if the client's body breaks.
type requestBody struct {
	httpmsg.Body
	attempt *Attempt
}

func (b requestBody) Read(p []byte) (int, error) {
	w := &b.attempt.watchdog
	w.progress()
	w.clientReads.Add(1)
	n, err := b.Body.Read(p)
	w.progress()
	w.clientReads.Add(-1)
	b.attempt.CountBytes(n, 0)
	if err != nil && !httpmsg.IsEOF(err) && !errors.Is(err, errSuperseded) {
		b.attempt.ctx.Cancel(bodyFault(err))
	}
	return n, err
}
