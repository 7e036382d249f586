// Package lab builds small networks out of network namespaces, for the demo,
// the tests and the benchmarks. It needs root and no other program.
//
// A lab has no link to the machine's own network. Its namespaces have no name
// and its processes die with their parent, so even a killed program leaves
// nothing behind, and any number of labs can use the same addresses at once.
package lab

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

// Lab owns a set of hosts and all that runs on them.
type Lab struct {
	lastNumber atomic.Uint32 // numbers MACs and interface indices

	mu       sync.Mutex
	cleanups []func() error
}

// New returns a lab without hosts.
func New() *Lab { return &Lab{} }

// Close ends the lab's processes and servers and releases its namespaces.
func (l *Lab) Close() error {
	l.mu.Lock()
	cleanups := l.cleanups
	l.cleanups = nil
	l.mu.Unlock()

	var errs []error
	for _, cleanup := range slices.Backward(cleanups) {
		errs = append(errs, cleanup())
	}
	return errors.Join(errs...)
}

// OnClose adds a step to Close, which takes the latest first.
func (l *Lab) OnClose(cleanup func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, cleanup)
}
