// Package proxy handles each request of an HTTP service: it checks access, finds
// the route, rewrites the request, dispatches it to a pool, relays the response
// and writes the access log. It does the same for each connection of mode tcp.
// Start reading at Serve in request.go, or ServeStream in stream.go.
package proxy

import (
	"net/netip"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/httpstats"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/httpmsg"
)

// Access applies a service's rules to its clients. It is called from many goroutines.
type Access interface {
	// Allows checks the rules and blocks. It is called for each request, and again
	// for each piece of the request and response bodies.
	Allows(client netip.Addr) bool
	// AdmitConnection checks Allows, and takes a token from the connection rate limit.
	AdmitConnection(client netip.Addr) bool
	// AdmitRequest takes a token from the request rate limit.
	AdmitRequest(client netip.Addr) bool
	// Bandwidth returns the gate that paces the service, or nil.
	Bandwidth() *acl.Gate
}

// Service is one service under one configuration. It is not changed once it serves.
type Service struct {
	*config.ProxyService
	Name       string
	Pools      map[string]dispatch.Target
	Access     Access
	Log        *AccessLog // nil: none
	Counters   *Counters
	RouteStats RouteStats
	Challenges *certs.Challenges

	// These are for mode tcp.
	IdleTimeout      time.Duration
	SendsProxyHeader bool
}

// Counters are a service's counters, which outlive reloads.
type Counters struct {
	traffic                  httpstats.Traffic
	faults                   httpstats.FaultCounters
	connections              breaker.Breaker
	accepted, hiddenFailures atomic.Uint64
	active                   atomic.Int64
	bytesIn, bytesOut        atomic.Uint64
	errorPages, spliced      atomic.Uint64
	connected, unconnected   atomic.Uint64 // streams, by whether they got a backend
	lacksDescriptors         atomic.Bool   // why the latest connection was turned away
}

// AcquireConn implements listener.Service.
func (s *Service) AcquireConn() bool {
	if !s.Counters.connections.TryAcquire(s.Limits.Connections) {
		s.CountFault(tooManyConnections)
		return false
	}
	s.Counters.accepted.Add(1)
	return true
}

// ReleaseConn implements listener.Service.
func (s *Service) ReleaseConn() { s.Counters.connections.Release() }

// CountFault implements listener.Service.
func (s *Service) CountFault(cause string) {
	s.Counters.faults.Count(cause)
	if cause == tooManyConnections || cause == noDescriptors {
		s.Counters.lacksDescriptors.Store(cause == noDescriptors)
	}
}

// AdmitClient implements listener.Service. A trusted proxy is always admitted,
// because its clients are checked request by request.
func (s *Service) AdmitClient(client netip.Addr) bool {
	if httpmsg.InNetworks(s.TrustedProxies, client) {
		return true
	}
	admitted := s.Access.AdmitConnection(client)
	if !admitted {
		s.CountFault("connection_refused")
	}
	return admitted
}

// refusals are the faults in which fwd chose not to serve, as opposed to those of a backend or a broken client.
var refusals = []string{
	denied.Cause, rateLimited.Cause, noRoute.Cause, "too_large", tooManyConnections, noDescriptors, "connection_refused",
	"no_backend", "backends_full", "no_connection", "too_many_active", "too_many_pending", "too_many_retries", "out_of_resources",
}

// FillStatus adds the service's counters and certificates to status, which has its mode.
func (s *Service) FillStatus(status *admin.Service, certificates []admin.Certificate) {
	c := s.Counters
	status.TrackedFlows, status.FlowsTotal = c.connections.Count(), c.accepted.Load()
	status.BytesIn, status.BytesOut = c.bytesIn.Load(), c.bytesOut.Load()
	p := admin.ProxyService{
		Active: int(c.active.Load()), Faults: c.faults.Status(), HiddenFailures: c.hiddenFailures.Load(),
		Certificates: certificates, Routes: s.RouteStats.status(s.Routes),
	}
	for _, cause := range refusals {
		p.Refused += p.Faults[cause]
	}
	if s.Log != nil {
		p.AccessLogLost = s.Log.Lost()
	}
	if status.Mode == string(config.ModeTCP) {
		status.TCP = &admin.TCPService{ProxyService: p, SplicedBytes: c.spliced.Load()}
		status.Handshakes = &admin.Handshakes{Completed: c.connected.Load(), Failed: c.unconnected.Load() + p.Faults[dispatch.HungUp.Cause]}
		return
	}
	status.HTTP = &admin.HTTPService{
		HTTPTraffic: c.traffic.Status(), ErrorPages: c.errorPages.Load(), Active: p.Active, Faults: p.Faults, Refused: p.Refused,
		HiddenFailures: p.HiddenFailures, AccessLogLost: p.AccessLogLost, Certificates: p.Certificates, Routes: p.Routes,
	}
}
