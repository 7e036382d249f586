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

// Turn is a place in the queue of the bytes that wait for a service's bandwidth.
type Turn struct {
	limiter *limiter
	paced   int64
}

// Pace queues bytes of a stream. A negative size gives bytes back. The gate must limit bandwidth.
func (g *Gate) Pace(size int, now time.Duration) Turn {
	m := g.bandwidth
	cost := m.rate().timeOf(int64(size))
	m.total.move(func(full time.Duration) time.Duration { return max(full, now) + cost })
	paced := m.paced.Add(int64(size))
	if size > 0 { // small sizes add up to tokens too
		m.demand.Add(uint64(paced/bandwidthToken - (paced-int64(size))/bandwidthToken))
	}
	return Turn{m, paced}
}

// Wait returns how long the bytes must still wait. That changes with the node's share, and is
// over if the gate, which may be nil, has another limit by now.
func (g *Gate) Wait(turn Turn, now time.Duration) time.Duration {
	m := turn.limiter
	if g == nil || g.bandwidth != m {
		return 0
	}
	behind := m.rate().timeOf(m.paced.Load() - turn.paced)
	return max(m.queued(now)-max(behind, 0), 0)
}

func (r Rate) timeOf(bytes int64) time.Duration {
	return time.Duration(float64(r.Every) * float64(bytes) / bandwidthToken)
}

func (r Rate) unpacedTime() time.Duration { return time.Duration(r.Burst/2) * r.Every }

// queued returns how long the last of the queued bytes must wait.
func (m *limiter) queued(now time.Duration) time.Duration {
	if m.paced.Load() == 0 { // a limit that drops has no queue
		return 0
	}
	return max(fullAt(m.total.word.Load())-now-m.rate().unpacedTime(), 0)
}

// setShare has the bytes that are queued go at the new rate too. Otherwise a node that takes over
// a peer's clients would serve their first bytes at the small share of an idle node.
func (m *limiter) setShare(share Rate, now time.Duration) {
	old, queued := m.rate(), m.queued(now)
	m.share.Store(&share)
	if queued > 0 {
		change := time.Duration(float64(queued)*(float64(share.Every)/float64(old.Every)-1)) + share.unpacedTime() - old.unpacedTime()
		m.total.move(func(full time.Duration) time.Duration { return full + change })
	}
}

// move changes the time at which the bucket is full.
func (b *bucket) move(to func(full time.Duration) time.Duration) {
	for {
		if word := b.word.Load(); b.word.CompareAndSwap(word, int64(to(fullAt(word)))<<1) {
			return
		}
	}
}
