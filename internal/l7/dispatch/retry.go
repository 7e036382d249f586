package dispatch

import (
	"math/rand/v2"
	"sync"
	"time"
)

// window is how many seconds of traffic count as recent.
const window = 10

// Budget keeps retries to a share of recent requests, so that a failing pool
// does not get a multiple of its load. Times are monotonic and not negative.
type Budget struct {
	mu      sync.Mutex
	seconds [window]tally
}

type tally struct {
	second            time.Duration
	requests, retries int
}

func (b *Budget) at(now time.Duration) *tally {
	second := now / time.Second
	t := &b.seconds[second%window]
	if t.second < second {
		*t = tally{second: second}
	}
	return t
}

// Earn counts a request.
func (b *Budget) Earn(now time.Duration) {
	b.mu.Lock()
	b.at(now).requests++
	b.mu.Unlock()
}

// Spend counts a retry, unless that would make them more than floor plus
// percent of the requests.
func (b *Budget) Spend(now time.Duration, percent, floor int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	current := b.at(now)
	requests, retries := 0, 0
	for _, t := range b.seconds {
		if current.second-t.second < window {
			requests, retries = requests+t.requests, retries+t.retries
		}
	}
	if retries >= floor+requests*percent/100 {
		return false
	}
	current.retries++
	return true
}

// Backoff is the pause before the nth retry: random, up to a bound that starts
// at base and doubles to at most ten times that.
func Backoff(base time.Duration, n int) time.Duration {
	return rand.N(min(base<<min(n-1, 4), 10*base) + 1)
}
