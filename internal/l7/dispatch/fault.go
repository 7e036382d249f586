package dispatch

import (
	"errors"
	"net/http"

	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// StatusClientGone is logged, as in nginx, when the client disconnects. It is never sent.
const StatusClientGone = 499

// Fault is the reason why fwd sends an error response of its own, or aborts a response.
type Fault struct {
	Status int
	Cause  string // the name in counters, logs and the error response
	Err    error  // details for the log; may be nil
}

func (f *Fault) Error() string { return f.Cause }

const (
	connectFailed  = "connect_failed"
	backendFailed  = "backend_failed"
	outOfResources = "out_of_resources"
)

// The faults that need no further detail.
var (
	ClientGone = &Fault{Status: StatusClientGone, Cause: "client_gone"}
	SlowClient = &Fault{Status: http.StatusRequestTimeout, Cause: "slow_client"}
	// BackendGone is for a tunnel that its backend has reset.
	BackendGone = &Fault{Status: http.StatusBadGateway, Cause: backendFailed}
	// HungUp is for a stream that its backend accepted, and ended at once without a byte.
	HungUp = &Fault{Status: http.StatusBadGateway, Cause: "backend_hung_up"}
	// DeadlineExceeded is for a call that ended after the deadline that its gRPC client set.
	DeadlineExceeded = &Fault{Status: http.StatusGatewayTimeout, Cause: "deadline_exceeded"}

	noBackend       = &Fault{Status: http.StatusServiceUnavailable, Cause: "no_backend"}
	backendsFull    = &Fault{Status: http.StatusServiceUnavailable, Cause: "backends_full"}
	backendEnded    = &Fault{Status: http.StatusBadGateway, Cause: "backend_ended"}
	tooManyActive   = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_active"}
	tooManyPending  = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_pending"}
	tooManyRetries  = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_retries"}
	noConnection    = &Fault{Status: http.StatusServiceUnavailable, Cause: "no_connection"}
	responseTimeout = &Fault{Status: http.StatusGatewayTimeout, Cause: "response_timeout"}
	streamTimeout   = &Fault{Status: http.StatusGatewayTimeout, Cause: "stream_timeout"}
)

// Malformed returns the fault for a client that breaks the protocol or a limit.
func Malformed(malformed *httpmsg.Malformed) *Fault {
	cause := "malformed"
	switch malformed.Status {
	case http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong, http.StatusRequestHeaderFieldsTooLarge:
		cause = "too_large"
	case http.StatusRequestTimeout:
		cause = SlowClient.Cause
	}
	return &Fault{Status: malformed.Status, Cause: cause, Err: malformed}
}

// Panicked returns the fault for an error of panics.Catch.
func Panicked(err error) *Fault {
	return &Fault{Status: http.StatusInternalServerError, Cause: "panic", Err: err}
}

// bodyFault returns the fault for an error in reading a client's body.
func bodyFault(err error) *Fault {
	if fault, ok := errors.AsType[*Fault](err); ok {
		return fault
	}
	if malformed, ok := errors.AsType[*httpmsg.Malformed](err); ok {
		return Malformed(malformed)
	}
	return &Fault{Status: StatusClientGone, Cause: ClientGone.Cause, Err: err}
}

func backendFault(f *upstream.Failure) *Fault {
	switch {
	case errors.Is(f.Err, panics.ErrPanic):
		return Panicked(f.Err)
	case errors.Is(f.Err, upstream.ErrTooManyPending):
		return tooManyPending
	case errors.Is(f.Err, upstream.ErrNoConnection):
		return noConnection
	case errors.Is(f.Err, upstream.ErrHeaderTooLarge):
		return Malformed(upstream.ErrHeaderTooLarge)
	case f.Unsent && descriptors.IsShortage(f.Err):
		return &Fault{Status: http.StatusServiceUnavailable, Cause: outOfResources, Err: f.Err}
	case f.Unsent:
		return &Fault{Status: http.StatusBadGateway, Cause: connectFailed, Err: f.Err}
	}
	return &Fault{Status: http.StatusBadGateway, Cause: backendFailed, Err: f.Err}
}

func (f *Fault) isBackendFailure() bool {
	return f.Cause == connectFailed || f.Cause == backendFailed || f == responseTimeout
}
