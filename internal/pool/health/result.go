// Package health sends health checks to backends, and repeats them on a schedule. Package
// pool decides what the results mean for a backend.
//
// Start reading at result.go, which classifies a probe's result. prober.go makes the
// probes, and monitor.go repeats them. quiet.go and watch.go serve those that silence passes.
package health

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/printable"
)

var (
	// ErrRefused marks a failure that the backend answered, so its host is alive.
	ErrRefused = errors.New("refused")
	// ErrInconclusive marks a failure that says nothing about the backend.
	ErrInconclusive = errors.New("inconclusive")
	// ErrQuiet marks a probe that passes only because nothing came back.
	ErrQuiet = errors.New("no answer, and none was due")

	errPortClosed = fmt.Errorf("%w: closed", ErrRefused)
)

// Probe tests one backend once. It must return when ctx ends. An error that wraps none
// of the errors above counts as Silent.
type Probe func(ctx context.Context) error

// Outcome classifies a probe's result. The numbers are a stored format.
type Outcome uint8

// The outcomes of a probe.
const (
	Passed       Outcome = iota
	Answered             // failed, but the host is alive
	Silent               // failed with no sign of life
	Inconclusive         // failed for a reason of our own
)

// Result is one finished probe. Its exported fields are a stored format.
type Result struct {
	At      time.Time // when it started
	Outcome Outcome
	Reason  string
	Latency time.Duration

	noData bool // the kernel accepted the connection, but the server sent nothing
	quiet  bool // it passed, but nothing came back
}

func (r Result) serverResponded() bool {
	return r.Outcome == Passed || r.Outcome == Answered && !r.noData
}

const (
	// If a probe overruns its timeout by stallMargin, fwd itself was stopped or starved of
	// CPU, and the answer may well have come in time.
	stallMargin = time.Second
	// maxQuoted bounds a backend's own text in a reason.
	maxQuoted = 160
)

// Run makes one probe and classifies its result.
func Run(ctx context.Context, timeout time.Duration, probe Probe) Result {
	result := Result{At: time.Now(), Reason: "ok"}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := panics.Try(func() error { return probe(limited) })
	result.Latency = time.Since(result.At)
	result.quiet = errors.Is(err, ErrQuiet)
	if err == nil || result.quiet && ctx.Err() == nil {
		return result
	}
	result.Reason = err.Error()
	switch {
	case ctx.Err() != nil, errors.Is(err, ErrInconclusive), errors.Is(err, panics.ErrPanic):
		result.Outcome = Inconclusive
	case result.Latency > timeout+stallMargin:
		result.Outcome = Inconclusive
		result.Reason = fmt.Sprintf("fwd itself stalled for %s", (result.Latency - timeout).Round(time.Millisecond))
	case errors.Is(err, ErrRefused):
		result.Outcome, result.noData = Answered, errors.Is(err, errNoData)
	default:
		result.Outcome = Silent
		if timedOut(err) {
			result.Reason = fmt.Sprintf("no answer within %s", timeout)
		}
	}
	return result
}

// All merges the results of several probes of one backend, each of which must pass. Silence
// and a frozen server reset all of the backend's flows, so they are the result only if no probe
// got a response.
func All(results []error) error {
	var refused, noData, silent, unsent, quiet error
	passed := false
	for _, err := range results {
		switch {
		case err == nil:
			passed = true
		case errors.Is(err, ErrQuiet):
			quiet = err
		case errors.Is(err, ErrInconclusive), errors.Is(err, panics.ErrPanic):
			unsent = err
		case errors.Is(err, errNoData):
			noData = cmp.Or(noData, err)
		case errors.Is(err, ErrRefused):
			refused = cmp.Or(refused, err)
		default:
			silent = cmp.Or(silent, err)
		}
	}
	if unanswered := cmp.Or(noData, silent); passed && refused == nil && unanswered != nil {
		return Refusal("%v", unanswered)
	}
	return cmp.Or(refused, noData, silent, unsent, quiet)
}

// probeError wraps one of the sentinel errors without including its text.
type probeError struct {
	reason string
	class  error
}

func (f probeError) Error() string { return f.reason }
func (f probeError) Unwrap() error { return f.class }

// Refusal returns an ErrRefused with the given reason as its whole text.
func Refusal(format string, args ...any) error {
	return probeError{fmt.Sprintf(format, args...), ErrRefused}
}

// connectError classifies an error that came before the host answered at all.
func connectError(err error) error {
	var errno syscall.Errno
	if !errors.As(err, &errno) {
		return err
	}
	switch {
	case errno == syscall.ECONNREFUSED, errno == syscall.ECONNRESET:
		return probeError{errno.Error(), errPortClosed}
	case descriptors.IsShortage(errno):
		return probeError{fmt.Sprintf("this host could not send the check: %v", errno), ErrInconclusive}
	}
	return errno
}

// exchangeError classifies an error on a connection that the host accepted. Even a timeout
// counts as Answered, because resetting every flow of a server that is only slow would
// push its load onto the others all at once. A freezeDetector finds out whether the server
// is frozen instead.
func exchangeError(step string, err error) error {
	var errno syscall.Errno
	switch {
	case timedOut(err):
		return probeError{"connected, but timed out in the " + step, errTimeoutAfterConnect}
	case errors.As(err, &errno):
		return Refusal("%s: %v", step, errno)
	}
	return Refusal("%s: %s", step, quote(err.Error()))
}

func timedOut(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
}

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote makes text that a backend may have chosen safe for logs and terminals.
func quote(text string) string {
	text, cut := printable.Shorten(text, maxQuoted)
	text = `"` + printable.Escape(quoteEscaper.Replace(text)) + `"`
	if cut {
		text += "..."
	}
	return text
}
