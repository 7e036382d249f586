// Package breaker bounds how many of something are under way. It refuses at
// once rather than queue.
package breaker

import "sync/atomic"

// Breaker is a count. Its limit is the caller's, so that a reload can change it.
type Breaker struct {
	count atomic.Int64
}

// TryAcquire counts one more, unless there are limit already.
func (b *Breaker) TryAcquire(limit int) bool {
	for {
		n := b.count.Load()
		if n >= int64(limit) {
			return false
		}
		if b.count.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Release undoes one Enter.
func (b *Breaker) Release() { b.count.Add(-1) }

// Count is how many are under way.
func (b *Breaker) Count() int { return int(b.count.Load()) }
