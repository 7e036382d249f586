package proxy

import (
	"time"
)

// finish counts the request, and logs it.
func (r *request) finish() {
	s, in := r.service, r.bytesIn.Load()
	s.Counters.bytesIn.Add(uint64(in))
	s.Counters.bytesOut.Add(uint64(r.bytesOut))
	if r.fault != nil {
		s.CountFault(r.fault.Cause)
	}
	s.Counters.active.Add(-1)
	if s.Log == nil {
		return
	}
	e := &LogEntry{
		Time: r.start, Service: s.Name, Client: r.origin.Client, ID: r.origin.RequestID,
		Proto: r.message.Proto, Method: truncate(r.message.Method), Host: truncate(r.host), Path: truncate(r.input.path),
		UserAgent: truncate(r.message.Header.Get("User-Agent")), Pool: r.pool, Attempts: r.job.Attempts(),
		Status: r.status, BytesIn: in, BytesOut: r.bytesOut, Seconds: time.Since(r.start).Round(time.Microsecond).Seconds(),
	}
	if r.route != nil {
		e.Route = r.route.Name
	}
	if r.job.Backend.IsValid() {
		e.Backend = r.job.Backend.String()
	}
	if r.fault != nil {
		e.Fault = r.fault.Cause
		if r.fault.Err != nil {
			e.Detail = truncate(r.fault.Err.Error())
		}
	}
	s.Log.Write(e)
}

// truncate limits how much a client can write to the log.
func truncate(text string) string { return text[:min(len(text), 1024)] }
