package lab

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
)

// Lab owns a set of hosts, which are network namespaces, and all that runs on
// them. It needs root and no other program.
//
// A lab has no link to the machine's own network. Its namespaces have no name and
// its processes die with their parent, so even a killed program leaves nothing
// behind, and any number of labs can use the same addresses at once.
type Lab struct {
	lastNumber atomic.Uint32 // the last one used for a MAC or an interface index

	mu       sync.Mutex // guards cleanups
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

// OnClose registers a cleanup. Close runs them in reverse order.
func (l *Lab) OnClose(cleanup func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, cleanup)
}

// TempDir makes a folder that is removed when the lab closes.
func (l *Lab) TempDir() (string, error) {
	dir, err := os.MkdirTemp("", "fwd-lab-")
	l.OnClose(func() error { return os.RemoveAll(dir) }) // after an error dir is "", which it ignores
	return dir, err
}
