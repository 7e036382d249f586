// Package spin is the spin lock that packet workers share. A sync.Mutex would park a
// pinned worker's thread, which costs far more than a short wait.
package spin

import (
	"runtime"
	"sync/atomic"
)

// Mutex guards work that is short and makes no system call.
type Mutex struct {
	held atomic.Uint32
}

// Lock waits for the lock.
func (m *Mutex) Lock() {
	if !m.held.CompareAndSwap(0, 1) {
		m.wait()
	}
}

func (m *Mutex) wait() {
	for spins := 0; m.held.Load() != 0 || !m.held.CompareAndSwap(0, 1); spins++ {
		BackOff(spins)
	}
}

// Unlock releases the lock.
func (m *Mutex) Unlock() { Release(&m.held, 0) }

// BackOff is one iteration of a spin loop. It yields to the scheduler once the wait is so
// long that the lock's holder must have been preempted.
func BackOff(spins int) {
	pause()
	if spins%1024 == 1023 {
		runtime.Gosched()
	}
}
