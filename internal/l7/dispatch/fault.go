package dispatch

import (
	"errors"
	"net/http"

	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/wire/httpmsg"
)

// StatusClientGone is logged for a request whose client left. Nobody is sent it.
const StatusClientGone = 499

// Fault is why fwd itself answers a request, or cuts the answer short.
type Fault struct {
	Status int
	Cause  string // a name for counters and logs, which the client is told too
	Err    error  // nil, or what only the log is told
}

func (f *Fault) Error() string { return f.Cause }

const (
	connectFailed = "connect_failed"
	backendFailed = "backend_failed"
)

// The faults that need no further detail.
var (
	ClientGone = &Fault{Status: StatusClientGone, Cause: "client_gone"}
	SlowClient = &Fault{Status: http.StatusRequestTimeout, Cause: "slow_client"}

	noBackend       = &Fault{Status: http.StatusServiceUnavailable, Cause: "no_backend"}
	backendsFull    = &Fault{Status: http.StatusServiceUnavailable, Cause: "backends_full"}
	tooManyActive   = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_active"}
	tooManyPending  = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_pending"}
	tooManyRetries  = &Fault{Status: http.StatusServiceUnavailable, Cause: "too_many_retries"}
	noConnection    = &Fault{Status: http.StatusServiceUnavailable, Cause: "no_connection"}
	responseTimeout = &Fault{Status: http.StatusGatewayTimeout, Cause: "response_timeout"}
	streamTimeout   = &Fault{Status: http.StatusGatewayTimeout, Cause: "stream_timeout"}
)

// Malformed is the fault of a client that breaks the protocol or a limit.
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

// bodyFault explains why a client's body could not be read.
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
	case errors.Is(f.Err, upstream.ErrTooManyPending):
		return tooManyPending
	case errors.Is(f.Err, upstream.ErrNoConnection):
		return noConnection
	case errors.Is(f.Err, upstream.ErrHeaderTooLarge):
		return Malformed(upstream.ErrHeaderTooLarge)
	case f.Unsent:
		return &Fault{Status: http.StatusBadGateway, Cause: connectFailed, Err: f.Err}
	}
	return &Fault{Status: http.StatusBadGateway, Cause: backendFailed, Err: f.Err}
}

// isBackendFailure reports whether the backend is to blame.
func (f *Fault) isBackendFailure() bool {
	return f.Cause == connectFailed || f.Cause == backendFailed || f == responseTimeout
}

// isFailureResponse reports whether a response says that its backend is in trouble.
func isFailureResponse(r *httpmsg.Response) bool {
	const grpcUnavailable = "14"
	switch r.Status {
	case http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return (r.Body == nil || r.Length == 0) && r.Header.Get("Grpc-Status") == grpcUnavailable
}
