package acl

import (
	"fmt"
	"time"
)

const (
	// bandwidthToken is the bytes that one token of a bandwidth limit stands for.
	bandwidthToken = 1024
	// A policed TCP sender often waits for a retransmission timeout, which is at least 200 ms.
	// Half of the burst, which is all that a busy flow gets, must hold what is earned meanwhile.
	bandwidthBurst    = 500 * time.Millisecond
	minBandwidthBurst = 32 // tokens, for TCP's initial window
)

// Bandwidth is in bits per second. Zero is no limit.
type Bandwidth int64

// String gives the form of the configuration file.
func (b Bandwidth) String() string {
	if b == 0 {
		return "none"
	}
	value, prefix := float64(b)/1000, 0
	for ; value >= 1000 && prefix < 2; prefix++ {
		value /= 1000
	}
	return fmt.Sprintf("%.10g%cbit/s", value, "kMG"[prefix])
}

func (b Bandwidth) limit() Limit {
	if b == 0 {
		return Limit{}
	}
	every := time.Duration((8*bandwidthToken*int64(time.Second) + int64(b)/2) / int64(b))
	return Limit{Total: Rate{Every: every, Burst: max(int(bandwidthBurst/every), minBandwidthBurst)}}
}

// LimitsBandwidth reports whether TakeBytes or Pace must see all of the service's traffic.
func (g *Gate) LimitsBandwidth() bool { return g != nil && g.bandwidth != nil }

// TakeBytes counts a packet's size, unless that would exceed the service's bandwidth. The gate
// must limit bandwidth. Half of the burst is kept for urgent packets.
func (ls *Leases) TakeBytes(g *Gate, size int, urgent bool, now time.Duration) bool {
	l := ls.leaseOf(g.bandwidth, !urgent)
	for ; l.bytes < size; l.bytes += bandwidthToken {
		if ok := ls.take(g.bandwidth, !urgent, now); !ok {
			return false
		}
	}
	l.bytes -= size
	return true
}

// Pace counts bytes of a stream, and returns how long they must wait to keep the service within its
// bandwidth. Callers are served in the order of their calls. A negative size gives bytes back. The
// gate must limit bandwidth.
func (g *Gate) Pace(size int, now time.Duration) time.Duration {
	m := g.bandwidth
	rate := m.rate()
	m.demand.Add(uint64(max(size, 0)+bandwidthToken/2) / bandwidthToken)
	for {
		word := m.total.word.Load()
		full := max(fullAt(word), now) + rate.Every*time.Duration(size)/bandwidthToken
		if m.total.word.CompareAndSwap(word, int64(full)<<1) {
			return max(full-now-time.Duration(rate.Burst/2)*rate.Every, 0)
		}
	}
}
