package conntrack

import (
	"runtime"
	"sync/atomic"
)

// spinLock guards a few dozen instructions. A sync.Mutex would park a pinned
// worker's thread, which costs far more than waiting them out.
type spinLock struct {
	held atomic.Uint32
}

func (l *spinLock) lock() {
	for spins := 0; l.held.Load() != 0 || !l.held.CompareAndSwap(0, 1); spins++ {
		backOff(spins)
	}
}

func (l *spinLock) unlock() { l.held.Store(0) }

// backOff yields once the wait is so long that the holder must have been preempted.
func backOff(spins int) {
	if spins%4096 == 4095 {
		runtime.Gosched()
	}
}
