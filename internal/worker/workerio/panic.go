package workerio

import (
	"fmt"
	"runtime"
	"strings"
)

// Panic is a panic that a worker has recovered from.
type Panic struct {
	Cause   any // what recover returned
	callers [32]uintptr
	depth   int
	frame   [128]byte // enough for the headers
	size    int
}

// NewPanic records the stack of a goroutine that is panicking, and the start of
// the frame that it had in hand, which may be nil. It does not allocate.
func NewPanic(cause any, f *Frame) (p Panic) {
	p.Cause = cause
	p.depth = runtime.Callers(2, p.callers[:])
	if f != nil && 0 <= f.Start && f.Start <= f.End && f.End <= len(f.Buf) {
		p.size = copy(p.frame[:], f.Buf[f.Start:f.End])
	}
	return p
}

// Frame is the start of the Ethernet frame, as far as it had been rewritten. It
// is empty if the worker was at other work.
func (p *Panic) Frame() []byte { return p.frame[:p.size] }

// Stack has a line for each call, innermost first.
func (p *Panic) Stack() string {
	var text strings.Builder
	calls := runtime.CallersFrames(p.callers[:p.depth])
	for more := true; more; {
		var call runtime.Frame
		call, more = calls.Next()
		fmt.Fprintf(&text, "%s %s:%d\n", call.Function, call.File, call.Line)
	}
	return text.String()
}
