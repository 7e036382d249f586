package proxy

import (
	"sync/atomic"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/wire/httpmsg"
)

// passage is what a request and a stream have in common: their way through a service, and its outcome.
type passage struct {
	service *Service
	conn    *httpmsg.ConnInfo
	start   time.Time

	origin httpmsg.Origin
	route  *config.Route
	pool   string
	job    dispatch.Job

	fault    *dispatch.Fault
	bytesIn  atomic.Int64
	bytesOut int64
}

// countIn and countOut count bytes as they pass, so that a long transfer shows in the rates.
func (p *passage) countIn(n int) (total int64) {
	p.service.Counters.bytesIn.Add(uint64(n))
	return p.bytesIn.Add(int64(n))
}

func (p *passage) countOut(n int) {
	p.service.Counters.bytesOut.Add(uint64(n))
	p.bytesOut += int64(n)
}

// end counts the outcome, and returns the beginnings of a log entry, or nil if the service has no log.
func (p *passage) end() *LogEntry {
	s := p.service
	if p.fault != nil {
		s.CountFault(p.fault.Cause)
	}
	s.Counters.active.Add(-1)
	if s.Log == nil {
		return nil
	}
	e := &LogEntry{
		Time: p.start, Service: s.Name, Client: p.origin.Client, Pool: p.pool, Attempts: p.job.Attempts(),
		BytesIn: p.bytesIn.Load(), BytesOut: p.bytesOut, Seconds: time.Since(p.start).Round(time.Microsecond).Seconds(),
	}
	if p.route != nil {
		e.Route = p.route.Name
	}
	if p.job.Backend.IsValid() {
		e.Backend = p.job.Backend.String()
	}
	if p.fault != nil {
		e.Fault = p.fault.Cause
		if p.fault.Err != nil {
			e.Detail = truncate(p.fault.Err.Error())
		}
	}
	return e
}

// truncate limits how much a client can write to the log.
func truncate(text string) string { return text[:min(len(text), 1024)] }
