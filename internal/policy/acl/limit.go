package acl

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// Limit is the rates for one thing that is counted.
type Limit struct {
	PerSource, InAll Rate
}

// Limits are those of one service.
type Limits struct {
	Flows, Packets Limit
	// MaxSources is how many sources each limit per source keeps track of.
	MaxSources int
}

// limiter enforces a Limit.
type limiter struct {
	Limit
	maxSources int
	sources    *sourceTable         // nil without a limit per source
	share      atomic.Pointer[Rate] // this node's part of InAll; nil: the whole
	leaseSlot  uint8                // among a worker's leases
	_          [64]byte             // every worker writes what follows
	total      bucket
	demand     atomic.Uint64
	_          [48]byte
}

// limiterCount counts those that were made, to give each the next place.
var limiterCount atomic.Uint32

// reconfigured keeps the buckets unless the limit has changed. No limit is a nil meter.
func (m *limiter) reconfigured(limit Limit, maxSources int) *limiter {
	switch {
	case limit == Limit{}:
		return nil
	case m != nil && m.Limit == limit && m.maxSources == maxSources:
		return m
	}
	m = &limiter{Limit: limit, maxSources: maxSources, leaseSlot: uint8(limiterCount.Add(1))}
	if limit.PerSource != (Rate{}) {
		m.sources = newSourceTable(maxSources)
	}
	return m
}

// take asks the source's bucket first, so that a heavy sender's excess costs
// the others nothing.
func (m *limiter) take(leases *Leases, client netip.Addr, keepReserve bool, now time.Duration, bySource, inAll Verdict) Verdict {
	switch {
	case m.sources != nil && !m.sources.take(canonical(client), m.PerSource, now):
		return bySource
	case m.InAll != Rate{} && !leases.take(m, keepReserve, now):
		return inAll
	}
	return Admitted
}

// TakeFlow counts a new flow or connection, unless a limit refuses it.
func (g *Gate) TakeFlow(client netip.Addr, now time.Duration) Verdict {
	if g == nil || g.flows == nil {
		return Admitted
	}
	return g.flows.take(nil, client, false, now, SourceFlows, ServiceFlows)
}

// LimitsPackets reports whether TakePacket must see every packet.
func (g *Gate) LimitsPackets() bool { return g != nil && g.packets != nil }

// Strained reports whether half of the service's burst of new flows is spent.
// The rest is best kept for clients that have proved their address.
func (g *Gate) Strained(now time.Duration) bool {
	if g == nil || g.flows == nil || g.flows.InAll == (Rate{}) {
		return false
	}
	rate := g.flows.rate()
	return !rate.hasToken(g.flows.total.word.Load(), rate.Burst/2, now)
}

// Requests is a bucket of HTTP requests for each source. Its zero value has no limit.
type Requests struct {
	limiter *limiter
}

// Renewed keeps the buckets unless the rate has changed.
func (r Requests) Renewed(perSource Rate, maxSources int) Requests {
	return Requests{r.limiter.reconfigured(Limit{PerSource: perSource}, maxSources)}
}

// Take counts a request, unless the client has made too many.
func (r Requests) Take(client netip.Addr, now time.Duration) bool {
	return r.limiter == nil || r.limiter.sources.take(canonical(client), r.limiter.PerSource, now)
}
