// Package lasterr lets work in the background tell others how its latest attempt went,
// without making them wait.
package lasterr

import "sync/atomic"

// Value holds an error. The zero value holds nil. It is safe for concurrent use.
type Value struct{ err atomic.Pointer[error] }

// Store records the outcome of an attempt, which may be nil.
func (v *Value) Store(err error) { v.err.Store(&err) }

// Load returns the latest outcome.
func (v *Value) Load() error {
	if err := v.err.Load(); err != nil {
		return *err
	}
	return nil
}
