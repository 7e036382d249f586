package acl

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"
)

// Limit is the rates for flows or for packets: for each source, and for all together.
type Limit struct {
	PerSource, Total Rate
}

// Limits are those of one service.
type Limits struct {
	Flows, Packets Limit
	Bandwidth      Bandwidth // of both directions together
	// MaxSources is how many sources each limit per source keeps track of.
	MaxSources int
}

// limiter enforces a Limit.
type limiter struct {
	Limit
	maxSources int
	sources    *sourceTable         // nil without a limit per source
	share      atomic.Pointer[Rate] // this node's part of Total; nil: the whole
	leaseSlot  uint8                // its index in a worker's Leases
	_          [64]byte             // keeps the fields below, which every worker writes, on a cache line of their own
	total      bucket
	demand     atomic.Uint64
	paced      atomic.Int64 // the bytes that have been given a Turn
	_          [40]byte
}

// limiterCount hands out the lease slots in turn.
var limiterCount atomic.Uint32

// reconfigured returns m, with its buckets, if the limit is unchanged, and otherwise a
// new limiter. It returns nil for no limit.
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

// take checks the source's bucket first, so that a heavy sender's excess uses none of
// the service's tokens.
func (m *limiter) take(leases *Leases, client netip.Addr, keepReserve bool, now time.Duration, overSource, overTotal Verdict) Verdict {
	if m.sources != nil {
		if ok := m.sources.take(canonical(client), m.PerSource, now); !ok {
			return overSource
		}
	}
	if m.Total != (Rate{}) {
		if ok := leases.take(m, keepReserve, now); !ok {
			return overTotal
		}
	}
	return Admitted
}

// TakeFlow counts a new flow or connection, unless a limit refuses it.
func (g *Gate) TakeFlow(client netip.Addr, now time.Duration) Verdict {
	return (*Leases)(nil).TakeFlow(g, client, now)
}

// LimitsPackets reports whether TakePacket must see every packet.
func (g *Gate) LimitsPackets() bool { return g != nil && g.packets != nil }

// UnderPressure reports whether half of the service's burst of new flows is spent. The
// rest is best kept for clients that have proved their address.
func (g *Gate) UnderPressure(now time.Duration) bool {
	if g == nil || g.flows == nil || g.flows.Total == (Rate{}) {
		return false
	}
	rate := g.flows.rate()
	return !rate.hasToken(g.flows.total.word.Load(), rate.Burst/2, now)
}

// RequestLimiter limits the HTTP requests of each source. Its zero value has no limit.
type RequestLimiter struct {
	limiter *limiter
}

// Reconfigured returns a limiter for a rate. It keeps the buckets if nothing has changed.
func (r RequestLimiter) Reconfigured(perSource Rate, maxSources int) RequestLimiter {
	return RequestLimiter{r.limiter.reconfigured(Limit{PerSource: perSource}, maxSources)}
}

// Take counts a request, unless the client has made too many.
func (r RequestLimiter) Take(client netip.Addr, now time.Duration) bool {
	if r.limiter == nil {
		return true
	}
	return r.limiter.sources.take(canonical(client), r.limiter.PerSource, now)
}

// TakeValue is Take for requests that are told apart by some text, such as a key to an API. The limiter must have a rate.
func (r RequestLimiter) TakeValue(value string, now time.Duration) bool {
	table := r.limiter.sources
	return table.takeKey(maphash.String(table.seed, value), r.limiter.PerSource, now)
}
