package acl

import (
	"net/netip"
	"time"
)

const (
	// A lease has at most one token for each leaseShare that its worker has just
	// spent, and lasts for that share of the time in which the bucket fills. So
	// the tokens that lapse are at most that share of those that are used.
	leaseShare     = 64
	maxLeaseTime   = time.Millisecond
	maxLeaseTokens = 256
)

// Leases are the tokens that one worker has drawn ahead from the buckets of
// whole services, so that it need not write to a shared word for each packet.
// A lease only ever admits less than the bucket would. The zero value is empty.
type Leases struct {
	// byLimiter has the lease for ordinary takers, and that for sparing ones. A
	// meter that finds its place held by another starts afresh in it.
	byLimiter [256][2]lease
}

type lease struct {
	limiter  *limiter
	until    time.Duration
	reportAt time.Duration
	tokens   int32
	streak   int32 // tokens drawn since a lease last lapsed
	demand   uint64
}

// TakeFlow is the gate's TakeFlow, for a worker.
func (ls *Leases) TakeFlow(g *Gate, client netip.Addr, now time.Duration) Verdict {
	if g == nil || g.flows == nil {
		return Admitted
	}
	return g.flows.take(ls, client, false, now, SourceFlows, ServiceFlows)
}

// TakePacket counts a packet, unless a limit refuses it. Half of the service's
// burst is kept for packets that belong to a flow.
func (ls *Leases) TakePacket(g *Gate, client netip.Addr, ofFlow bool, now time.Duration) Verdict {
	if !g.LimitsPackets() {
		return Admitted
	}
	return g.packets.take(ls, client, !ofFlow, now, SourcePackets, ServicePackets)
}

// take spends a token of the whole service. It leaves half of the burst if
// sparing. Without leases it goes to the bucket each time.
func (ls *Leases) take(m *limiter, keepReserve bool, now time.Duration) bool {
	l := &lease{limiter: m}
	if ls != nil {
		if l = &ls.byLimiter[m.leaseSlot][0]; keepReserve {
			l = &ls.byLimiter[m.leaseSlot][1]
		}
	}
	if l.limiter != m {
		*l = lease{limiter: m}
	}
	if l.demand++; now >= l.reportAt {
		m.demand.Add(l.demand)
		l.demand, l.reportAt = 0, now+maxLeaseTime
	}
	if now > l.until {
		l.tokens, l.streak = 0, 0
	}
	if l.tokens == 0 && !l.renew(keepReserve, now) {
		return false
	}
	l.tokens--
	return true
}

func (l *lease) renew(keepReserve bool, now time.Duration) bool {
	rate := l.limiter.rate()
	length := min(time.Duration(rate.Burst)*rate.Every/leaseShare, maxLeaseTime)
	if keepReserve {
		rate.Burst -= rate.Burst / 2
	}
	if wanted := int(l.streak / leaseShare); wanted > 1 {
		l.tokens = int32(l.limiter.total.draw(rate, wanted, now, now+length))
	}
	if l.tokens == 0 {
		if !l.limiter.total.take(rate, now) {
			return false
		}
		l.tokens = 1
	}
	l.until, l.streak = now+length, min(l.streak+l.tokens, maxLeaseTokens*leaseShare)
	return true
}
