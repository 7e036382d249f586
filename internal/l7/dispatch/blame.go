package dispatch

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"example.com/fwd/internal/sys/printable"
)

// maxReason bounds the reason for a failure, which may quote the backend.
const maxReason = 200

// judgeResponse counts a response against its backend, if its status says that it failed.
func (a *Attempt) judgeResponse() {
	const grpcUnavailable = "14"
	status := a.Status
	if (a.Body == nil || a.Length == 0) && a.Header.Get("Grpc-Status") == grpcUnavailable {
		status = http.StatusServiceUnavailable
	}
	switch sick := slices.Contains(a.job.state.FailureStatuses, status); {
	case !sick && status != http.StatusInternalServerError, a.job.pastDeadline():
	case sick:
		a.countFailure(fmt.Sprintf("status %d", a.Status))
	default:
		// One broken page gives any number of 500s in a row. Only a comparison with
		// the backend's peers can show that they are the backend's fault.
		a.noteFailure("status 500")
		a.backend.results.lowerRate()
	}
}

// noteFailure shows a failure in the backend's status, and returns the reason as shown.
func (a *Attempt) noteFailure(reason string) string {
	a.failureCounted = true
	reason, _ = printable.Shorten(reason, maxReason)
	a.backend.failures.addFailure(reason)
	return reason
}

// countFailure counts the attempt against its backend, at most once, and ejects
// the backend after too many consecutive failures.
func (a *Attempt) countFailure(reason string) {
	if a.failureCounted {
		return
	}
	reason = a.noteFailure(reason)
	settings := a.job.state.passive
	if settings == nil {
		return
	}
	what := "requests"
	if a.job.Request == nil {
		what = "connections"
	}
	if a.backend.results.addFailure(settings.Failures) {
		a.job.pool.eject(a.backend.member.Load(), fmt.Sprintf("%d %s failed in a row, the last with: %s", settings.Failures, what, reason))
	}
}

func (b *backend) countSuccess() {
	b.results.addSuccess()
	b.failures.addSuccess()
}

var grpcTimeoutUnits = map[byte]time.Duration{
	'H': time.Hour, 'M': time.Minute, 'S': time.Second, 'm': time.Millisecond, 'u': time.Microsecond, 'n': time.Nanosecond,
}

// pastDeadline reports whether the time that a gRPC client allowed has run out. A backend then
// cancels the call, as it should. Its clock began after the job's, so it is never the first.
func (j *Job) pastDeadline() bool {
	timeout := j.Request.Header.Get("Grpc-Timeout")
	if timeout == "" {
		return false
	}
	count, err := strconv.ParseInt(timeout[:len(timeout)-1], 10, 64)
	unit, known := grpcTimeoutUnits[timeout[len(timeout)-1]]
	return err == nil && known && int64((uptime()-j.start)/unit) >= count
}
