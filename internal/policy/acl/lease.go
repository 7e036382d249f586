package acl

import (
	"net/netip"
	"time"
)

const (
	// A worker leases one token for every leaseShare that it has just spent, and for
	// 1/leaseShare of the time that the bucket takes to fill. So at most 1/leaseShare
	// as many tokens expire unused as are used.
	leaseShare     = 64
	maxLeaseTime   = time.Millisecond
	maxLeaseTokens = 256
)

// Leases are the tokens that one worker has taken in advance from service-wide
// buckets, so that it need not write to shared memory for each packet. With leases, no
// more is ever admitted than the bucket alone would admit. The zero value is empty.
type Leases struct {
	// byLimiter has two leases for each limiter: an ordinary one, and one for takers
	// that must keep the reserve. Limiters that share a slot evict each other.
	byLimiter [256][2]lease
}

type lease struct {
	limiter  *limiter
	until    time.Duration
	reportAt time.Duration
	tokens   int32
	streak   int32  // tokens leased since a lease last expired
	demand   uint64 // tokens asked for since the last report to the limiter
	bytes    int    // of a bandwidth limit: what is left of the tokens spent
}

// TakeFlow is the gate's TakeFlow, for a worker. ls may be nil.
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

// take spends a service-wide token. With keepReserve, it leaves half of the burst in
// the bucket. A nil Leases goes to the bucket each time.
func (ls *Leases) take(m *limiter, keepReserve bool, now time.Duration) bool {
	l := &lease{limiter: m}
	if ls != nil {
		l = ls.leaseOf(m, keepReserve)
	}
	l.demand++
	if now >= l.reportAt {
		m.demand.Add(l.demand)
		l.demand, l.reportAt = 0, now+maxLeaseTime
	}
	if now > l.until {
		l.tokens, l.streak = 0, 0
	}
	if l.tokens == 0 {
		if renewed := l.renew(keepReserve, now); !renewed {
			return false
		}
	}
	l.tokens--
	return true
}

func (ls *Leases) leaseOf(m *limiter, keepReserve bool) *lease {
	l := &ls.byLimiter[m.leaseSlot][0]
	if keepReserve {
		l = &ls.byLimiter[m.leaseSlot][1]
	}
	if l.limiter != m {
		*l = lease{limiter: m}
	}
	return l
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
