package concurrent

import (
	"cmp"
	"sync"
)

// Sequence runs functions in the background, one at a time and in order. The zero value is
// ready for use, and no method waits.
type Sequence struct {
	mu   sync.Mutex    // guards last
	last chan struct{} // closed when the latest function has returned
}

var closed = make(chan struct{})

func init() { close(closed) }

// Go runs f once the earlier functions have returned.
func (s *Sequence) Go(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	earlier, done := cmp.Or(s.last, closed), make(chan struct{})
	s.last = done
	go func() {
		defer close(done)
		<-earlier
		f()
	}()
}

// Done is closed once all the functions so far have returned.
func (s *Sequence) Done() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.last, closed)
}
