package command

import (
	"example.com/fwd/internal/admin"
)

// Queue carries requests from any goroutine to the control goroutine.
type Queue struct {
	requests chan func()
	stopped  chan struct{}
}

// NewQueue returns a queue whose requests wait until Requests is read.
func NewQueue() *Queue { return &Queue{make(chan func()), make(chan struct{})} }

// Requests delivers the functions that the control goroutine must call.
func (q *Queue) Requests() <-chan func() { return q.requests }

// Stop makes all further requests fail with admin.ErrStopping.
func (q *Queue) Stop() { close(q.stopped) }

// Do runs a request on the control goroutine, and waits for it.
func (q *Queue) Do(request func() error) error {
	result := make(chan error, 1)
	select {
	case q.requests <- func() { result <- request() }:
		return <-result
	case <-q.stopped:
		return admin.ErrStopping
	}
}

// Ping returns once the control goroutine has run an empty request.
func (q *Queue) Ping() error { return q.Do(func() error { return nil }) }

// query is Do for a request that returns a value.
func query[T any](q *Queue, request func() (T, error)) (answer T, err error) {
	err = q.Do(func() (err error) {
		answer, err = request()
		return err
	})
	return answer, err
}
