package dataplane

import "time"

// The rates at which one worker may generate packets. A burst is a tenth of a second's worth.
const (
	resetsPerSecond  = 100_000
	errorsPerSecond  = 10_000
	cookiesPerSecond = 2_000_000 // with the SYNs that they lead to
	burstTime        = 100 * time.Millisecond
)

// tokenBucket is a token bucket, kept as the time at which it will be full again.
type tokenBucket struct {
	cost, fullAt time.Duration
}

func newTokenBucket(perSecond int) tokenBucket {
	return tokenBucket{cost: time.Second / time.Duration(perSecond)}
}

func (l *tokenBucket) has(tokens int, now time.Duration) bool {
	return l.fullAt+time.Duration(tokens)*l.cost <= now+burstTime
}

func (l *tokenBucket) take(now time.Duration) bool {
	if !l.has(1, now) {
		return false
	}
	l.fullAt = max(l.fullAt, now) + l.cost
	return true
}
