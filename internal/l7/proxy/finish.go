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
		s.Failed(r.fault.Cause)
	}
	s.Counters.active.Add(-1)
	if s.Log == nil {
		return
	}
	e := &Entry{
		Time: r.began, Service: s.Name, Client: r.origin.Client, ID: r.origin.ID,
		Proto: r.message.Proto, Method: clip(r.message.Method), Host: clip(r.host), Path: clip(r.subject.Path),
		UserAgent: clip(r.message.Header.Get("User-Agent")), Pool: r.pool, Attempts: r.job.Attempts(),
		Status: r.status, BytesIn: in, BytesOut: r.bytesOut, Seconds: time.Since(r.began).Round(time.Microsecond).Seconds(),
	}
	if r.route != nil {
		e.Route = r.route.Name
	}
	if r.job.Backend.IsValid() {
		e.Backend = r.job.Backend.String()
	}
	if r.fault != nil {
		if e.Fault = r.fault.Cause; r.fault.Err != nil {
			e.Detail = clip(r.fault.Err.Error())
		}
	}
	s.Log.Write(e)
}

// clip bounds what a client can put into the log.
func clip(text string) string { return text[:min(len(text), 1024)] }
