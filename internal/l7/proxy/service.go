// Package proxy is a request's way through a service: admit, route, dispatch,
// relay, log. Start reading at request.go.
package proxy

import (
	"net/netip"
	"sync/atomic"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/httpstats"
	"example.com/fwd/internal/wire/httpmsg"
)

// Access applies a service's rules to its clients. It is called from many goroutines.
type Access interface {
	// Allows is asked for each request, and for each piece of its bodies.
	Allows(client netip.Addr) bool
	// Connect also asks Allows, and takes a token for a connection.
	Connect(client netip.Addr) bool
	// Request takes a token for a request.
	Request(client netip.Addr) bool
}

// Service is one service under one configuration. It is not changed once it serves.
type Service struct {
	*config.HTTPService
	Name     string
	Pools    map[string]*dispatch.Pool
	Access   Access
	Log      *Log // nil: none
	Counters *Counters
	// Challenge answers ACME's http-01. It may be nil.
	Challenge func(host, path string) (string, bool)
}

// Counters outlive reloads.
type Counters struct {
	traffic           httpstats.Traffic
	faults            httpstats.Causes
	connections       breaker.Breaker
	accepted          atomic.Uint64
	active            atomic.Int64
	bytesIn, bytesOut atomic.Uint64
}

// Open implements front.Service.
func (s *Service) Open() bool {
	if !s.Counters.connections.Enter(s.Limits.Connections) {
		s.Failed("too_many_connections")
		return false
	}
	s.Counters.accepted.Add(1)
	return true
}

// Closed implements front.Service.
func (s *Service) Closed() { s.Counters.connections.Leave() }

// Failed implements front.Service.
func (s *Service) Failed(cause string) { s.Counters.faults.Count(cause) }

// Admits implements front.Service. A trusted proxy's clients are judged by their requests.
func (s *Service) Admits(client netip.Addr) bool {
	if httpmsg.Within(s.TrustedProxies, client) || s.Access.Connect(client) {
		return true
	}
	s.Failed("connection_refused")
	return false
}

// Describe adds to a service's status.
func (s *Service) Describe(status *admin.Service) {
	c := s.Counters
	status.TrackedFlows, status.FlowsTotal = c.connections.Count(), c.accepted.Load()
	status.BytesIn, status.BytesOut = c.bytesIn.Load(), c.bytesOut.Load()
	status.HTTP = &admin.HTTPService{HTTPTraffic: c.traffic.Status(), Active: int(c.active.Load()), Faults: c.faults.Status()}
	if s.Log != nil {
		status.HTTP.AccessLogLost = s.Log.Lost()
	}
}
