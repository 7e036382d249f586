package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/httpmsg"
)

var grpcDeadlineExceeded = httpmsg.Header{{Name: "Grpc-Status", Value: "4"}, {Name: "Grpc-Message", Value: "deadline exceeded"}}

// finishHeader applies the header changes that every response gets, and counts the response.
func (r *request) finishHeader(response *httpmsg.Response) {
	s, header := r.service, &response.Header
	if header.Get("Date") == "" { // RFC 9110, section 6.6.1
		header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	if r.origin.RequestID != "" {
		header.Set(httpmsg.RequestIDField, r.origin.RequestID)
	}
	if s.HTTP3 != nil {
		// Advertise the port that the client used, which may differ from the listener's.
		_, port := httpmsg.SplitHost(r.host)
		header.Set("Alt-Svc", `h3=":`+cmp.Or(port, "443")+`"; ma=86400`)
	}
	r.applyHeaderChanges(header, &s.ResponseHeaders)
	if r.route != nil {
		r.applyHeaderChanges(header, &r.route.ResponseHeaders)
	}
	r.status = response.Status
	s.Counters.traffic.CountResponse(r.status, time.Since(r.start))
	s.RouteStats.countResponse(r.route, r.status)
}

func (r *request) relayResponse(attempt *dispatch.Attempt) error {
	r.WriteHead(attempt.Response)
	readErr, writeErr := httpmsg.CopyBody(r, attempt.Body)
	if readErr != nil {
		_ = r.Flush() // the client still gets the part that arrived
		r.fault = attempt.Fault()
		// The status of gRPC-Web is part of the body, and a stated length leaves no room for a trailer.
		if r.fault == dispatch.DeadlineExceeded && attempt.Length == httpmsg.UnknownLength && r.message.AcceptsTrailers {
			return r.noteWriteError(r.End(grpcDeadlineExceeded))
		}
		return readErr
	}
	if writeErr == nil && attempt.WantsBody {
		return r.finishUpload(attempt)
	}
	return r.noteWriteError(writeErr)
}

// finishUpload passes on the rest of a body whose response came early.
func (r *request) finishUpload(attempt *dispatch.Attempt) error {
	fault := attempt.FinishUpload(r.Flush)
	if fault == nil || r.status >= http.StatusMultipleChoices { // after a refusal, either side may stop
		return nil
	}
	r.fault = fault
	if fault.Cause == dispatch.UploadCut {
		return nil // the backend chose to do without the rest, and its answer stands
	}
	return fault
}

func (r *request) Write(p []byte) (int, error) {
	if r.fault == nil && !r.allowed() {
		r.fault = denied
		return 0, denied
	}
	if r.fault == nil { // or clients that are refused could use up the bandwidth
		if err := r.service.pace(r.ctx, len(p), r.Flush); err != nil {
			return 0, err
		}
	}
	n, err := r.Responder.Write(p)
	r.countOut(n)
	return n, err
}

// noteWriteError sets the request's fault from a failed write to the client, and returns err.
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

// reject sends the error response for a fault.
func (r *request) reject(fault *dispatch.Fault, fields ...httpmsg.Field) error {
	r.fault = fault
	if fault.Status == dispatch.StatusClientGone {
		r.status = fault.Status
		return fault
	}
	if fault == dispatch.DeadlineExceeded { // gRPC would read a 504 as UNAVAILABLE, and try again
		contentType := httpmsg.Field{Name: "Content-Type", Value: cmp.Or(r.message.Header.Get("Content-Type"), "application/grpc")}
		return r.respond(http.StatusOK, "", append(httpmsg.Header{contentType}, grpcDeadlineExceeded...)...)
	}
	reason := strings.ReplaceAll(fault.Cause, "_", " ")
	// The client is told the details of its own mistakes, but not of a backend's.
	if malformed, ok := errors.AsType[*httpmsg.Malformed](fault.Err); ok && fault.Status == malformed.Status {
		reason = malformed.Reason
	}
	return r.respondError(fault.Status, fmt.Sprintf("%d %s: %s\n", fault.Status, http.StatusText(fault.Status), reason), fields...)
}

// rejectRate tells a client that exceeds a rate when it will have earned another request.
func (r *request) rejectRate(rate acl.Rate) error {
	seconds := (rate.Every + time.Second - 1) / time.Second
	return r.reject(rateLimited, httpmsg.Field{Name: "Retry-After", Value: strconv.Itoa(int(seconds))})
}

// respondError is respond, with the status's error page in place of text if there is one.
func (r *request) respondError(status int, text string, fields ...httpmsg.Field) error {
	if page := r.errorPage(status); page != nil {
		text, fields = page.Body, append(fields, httpmsg.Field{Name: "Content-Type", Value: page.ContentType})
	}
	return r.respond(status, text, fields...)
}

// respond sends a response that fwd itself generates.
func (r *request) respond(status int, text string, fields ...httpmsg.Field) error {
	response := &httpmsg.Response{Status: status, Header: fields, Length: int64(len(text))}
	if status == http.StatusNotModified {
		response.Length = httpmsg.UnknownLength // a 304 may state only the cached body's length (RFC 9110, section 8.6)
	}
	if text != "" && response.Header.Get("Content-Type") == "" {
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
