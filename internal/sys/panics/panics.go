// Package panics keeps a fault in one request or health check from ending the process, and
// with it all other traffic. Like a crash, the count and the log are the whole process's.
package panics

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// logInterval keeps a stream of bad requests from filling the log.
const logInterval = time.Second

// ErrPanic is wrapped by the errors of Catch.
var ErrPanic = errors.New("fwd recovered from a panic")

var (
	count    atomic.Uint64
	logger   atomic.Pointer[zap.Logger]
	loggedAt atomic.Pointer[time.Time]
)

// LogTo says where panics are logged from now on.
func LogTo(log *zap.Logger) {
	logger.Store(log)
	loggedAt.Store(nil)
}

// Count returns how many panics have been caught.
func Count() uint64 { return count.Load() }

// Catch runs f. If that panics, it logs and counts the panic, and returns it as an error.
func Catch(f func()) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrPanic, cause)
			report(cause)
		}
	}()
	f()
	return nil
}

// Try is Catch for work that has errors of its own.
func Try(f func() error) (err error) {
	panicked := Catch(func() { err = f() })
	return cmp.Or(panicked, err)
}

// Contain is Catch for work that nobody waits for.
func Contain(f func()) { _ = Catch(f) }

// Contained returns f under Contain, for a timer.
func Contained(f func()) func() { return func() { Contain(f) } }

func report(cause any) {
	defer count.Add(1)
	log, last := logger.Load(), loggedAt.Load()
	if log == nil || last != nil && time.Since(*last) < logInterval {
		return
	}
	if first := loggedAt.CompareAndSwap(last, new(time.Now())); first {
		log.Error("a request or health check ended in a panic; please report this", zap.String("cause", fmt.Sprint(cause)), zap.ByteString("stack", debug.Stack()))
	}
}
