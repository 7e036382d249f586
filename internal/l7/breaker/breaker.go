// Package breaker is a circuit breaker in Envoy's sense: a limit on concurrent
// connections, requests or retries. It rejects at once instead of queueing.
package breaker

import "sync/atomic"

// Breaker counts slots in use. The caller passes the limit, so that a reload can change it.
type Breaker struct {
	count atomic.Int64
}

// TryAcquire takes a slot, unless limit slots are in use.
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

// Release returns a slot.
func (b *Breaker) Release() { b.count.Add(-1) }

// Count returns the number of slots in use.
func (b *Breaker) Count() int { return int(b.count.Load()) }
