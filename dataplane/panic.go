package dataplane

import (
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
)

// A panic on a worker costs the frame or the step of work that caused it, and
// nothing else. Were the process to die, the same packet could kill the next one.
// A Pipeline on its own does not recover, so that tests and fuzzers see the panic.

// Panics delivers what the workers have recovered from. They never wait for the
// reader: while one report is unread, further panics are only counted.
func (e *Engine) Panics() <-chan workerio.Panic { return e.tables.panics }

// processRecovering is Process, but recovers from panics.
func (p *Pipeline) processRecovering(frames []workerio.Frame, port uint8) {
	// Parsing works on several frames at once, so after a panic only sending the rest
	// one by one shows which frame is at fault.
	rest := p.processUntilPanic(frames, port)
	for i := range rest {
		p.processUntilPanic(rest[i:i+1], port)
	}
}

// processUntilPanic returns the frames that a panic has left to be forwarded.
func (p *Pipeline) processUntilPanic(frames []workerio.Frame, port uint8) (rest []workerio.Frame) {
	p.arrival = arrival{done: true}
	defer func() {
		if cause := recover(); cause != nil {
			rest = p.dropCulprit(frames, cause)
		}
	}()
	p.Process(frames, port)
	return nil
}

// dropCulprit drops the frame that caused a panic, if that is known. It returns the
// frames that are yet to be forwarded.
func (p *Pipeline) dropCulprit(frames []workerio.Frame, cause any) (rest []workerio.Frame) {
	p.recoverLock()
	rest = frames
	for i := range frames {
		frames[i].FlowHash = 0 // or the next packet in this Frame would be routed by it
		if &frames[i] == p.arrival.frame {
			rest = frames[i+1:]
		}
	}
	culprit := p.arrival.frame
	if p.arrival.done {
		if alone := len(rest) == 1 || len(rest) > 1 && p.tracer.inFrame; !alone {
			return rest
		}
		culprit, rest = &rest[0], rest[1:]
	}
	if p.tracer.inFrame {
		p.tracer.inFrame = false
		p.tracer.end(trace.Outcome{Drop: uint8(dropPanic)})
	}
	p.countDrop(dropPanic)
	p.reportPanic(cause, culprit)
	return rest
}

// tryStep runs a step of housekeeping, and reports whether it ended without a panic.
func (p *Pipeline) tryStep(step func()) (finished bool) {
	defer func() {
		if cause := recover(); cause != nil {
			p.recoverLock()
			p.reportPanic(cause, nil)
		}
	}()
	step()
	return true
}

// recoverLock counts a panic and unlocks the flow that it left locked. Every other
// lock is released by a deferred call, or is held where nothing can panic.
func (p *Pipeline) recoverLock() {
	p.lane.Abandon(p.now)
	p.counters.events[eventPanic]++
}

func (p *Pipeline) reportPanic(cause any, f *workerio.Frame) {
	select {
	case p.panics <- workerio.NewPanic(cause, f):
	default:
	}
}
