package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/wire/httpmsg"
)

// finishHeader makes the changes that every response gets, and counts it.
func (r *request) finishHeader(response *httpmsg.Response) {
	s, header := r.service, &response.Header
	if header.Get("Date") == "" { // RFC 9110, section 6.6.1
		header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	if r.origin.RequestID != "" {
		header.Set(httpmsg.RequestIDField, r.origin.RequestID)
	}
	if s.HTTP3 != nil {
		// The port that the client used, which need not be the listener's.
		_, port := httpmsg.SplitHost(r.host)
		header.Set("Alt-Svc", `h3=":`+cmp.Or(port, "443")+`"; ma=86400`)
	}
	applyHeaderChanges(header, &s.ResponseHeaders)
	if r.route != nil {
		applyHeaderChanges(header, &r.route.ResponseHeaders)
	}
	r.status = response.Status
	s.Counters.traffic.CountResponse(r.status, time.Since(r.start))
}

func (r *request) relayResponse(attempt *dispatch.Attempt) error {
	r.WriteHead(attempt.Response)
	readErr, writeErr := httpmsg.CopyBody(r, attempt.Body)
	if readErr != nil {
		_ = r.Flush() // what did arrive is the client's
		r.fault = attempt.Fault()
		return readErr
	}
	return r.noteWriteError(writeErr)
}

func (r *request) Write(p []byte) (int, error) {
	if r.fault == nil && !r.allowed() {
		r.fault = denied
		return 0, denied
	}
	n, err := r.Responder.Write(p)
	r.bytesOut += int64(n)
	return n, err
}

// noteWriteError notes how writing to the client ended.
func (r *request) noteWriteError(err error) error {
	switch {
	case err == nil || r.fault != nil:
	case errors.Is(err, os.ErrDeadlineExceeded):
		r.fault = dispatch.SlowClient
	default:
		r.fault = dispatch.ClientGone
	}
	return err
}

// reject answers in a backend's place.
func (r *request) reject(fault *dispatch.Fault) error {
	r.fault = fault
	if fault.Status == dispatch.StatusClientGone {
		r.status = fault.Status
		return fault
	}
	reason := strings.ReplaceAll(fault.Cause, "_", " ")
	// What went wrong with a backend is not for its clients to know.
	if malformed, ok := errors.AsType[*httpmsg.Malformed](fault.Err); ok && fault.Status == malformed.Status {
		reason = malformed.Reason
	}
	var fields []httpmsg.Field
	if fault == rateLimited {
		fields = []httpmsg.Field{{Name: "Retry-After", Value: "1"}}
	}
	return r.respond(fault.Status, fmt.Sprintf("%d %s: %s\n", fault.Status, http.StatusText(fault.Status), reason), fields...)
}

// respond sends a response of fwd's own.
func (r *request) respond(status int, text string, fields ...httpmsg.Field) error {
	response := &httpmsg.Response{Status: status, Header: fields, Length: int64(len(text))}
	if status == http.StatusNotModified {
		response.Length = httpmsg.UnknownLength // only the stored body's may be stated (RFC 9110, section 8.6)
	}
	if text != "" {
		response.Header.Add("Content-Type", "text/plain; charset=utf-8")
	}
	r.finishHeader(response)
	r.WriteHead(response)
	if text != "" && !httpmsg.Bodiless(r.message.Method, status) {
		if _, err := r.Write([]byte(text)); err != nil {
			return r.noteWriteError(err)
		}
	}
	return r.noteWriteError(r.End(nil))
}
