package dataplane

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
)

// maxTraces bounds what traces can cost the workers.
const maxTraces = 4

// tracer stands between a pipeline and its Output while a trace runs.
type tracer struct {
	lanes    []*trace.Lane // nil while none does
	pipeline *Pipeline
	out      workerio.Output
	inFrame  bool
}

// setTraceLanes replaces the lanes that get the pipeline's packets.
func (p *Pipeline) setTraceLanes(lanes []*trace.Lane) {
	if p.tracer.lanes != nil {
		p.out = p.tracer.out
	}
	p.tracer = (tracer{lanes: lanes, pipeline: p, out: p.out})
	if lanes != nil {
		p.out = &p.tracer
	}
}

// takesBatch reports whether Process must leave its batch to process.
func (t *tracer) takesBatch() bool { return t.lanes != nil && !t.inFrame }

// process forwards the frames one at a time. All that is sent and counted meanwhile is
// then due to that frame, so the packet path needs to know nothing of traces.
func (t *tracer) process(frames []workerio.Frame, port uint8) {
	c := t.pipeline.counters
	t.inFrame = true
	for i := range frames {
		f, drops, events := &frames[i], c.drops, c.events
		t.add(trace.Received, port, f.Buf[f.Start:f.End])
		t.pipeline.Process(frames[i:i+1], port)
		var outcome trace.Outcome
		for reason := range numDropReasons {
			// Incomplete datagrams are made of earlier frames.
			if c.drops[reason] != drops[reason] && reason != dropFragmentIncomplete {
				outcome.Drop = uint8(reason)
			}
		}
		for kind := range numEvents {
			if c.events[kind] != events[kind] {
				outcome.Events |= 1 << kind
			}
		}
		outcome.Answered = c.events[eventCookieSent] != events[eventCookieSent]
		t.end(outcome)
	}
	t.inFrame = false
}

func (t *tracer) add(direction trace.Direction, port uint8, bytes []byte) {
	seen := trace.Capture(direction, port, bytes)
	for _, l := range t.lanes {
		l.Add(&seen)
	}
}

func (t *tracer) end(outcome trace.Outcome) {
	outcome.At = t.pipeline.now
	for _, l := range t.lanes {
		l.End(outcome)
	}
}

// afterSend takes back the traced packet if it could not be sent, and returns sent.
func (t *tracer) afterSend(sent bool) bool {
	if !sent {
		for _, l := range t.lanes {
			l.Retract()
		}
	}
	if !t.inFrame {
		t.end(trace.Outcome{})
	}
	return sent
}

// Link implements workerio.Output.
func (t *tracer) Link(port uint8, f *workerio.Frame) bool {
	t.add(trace.Sent, port, f.Buf[f.Start:f.End])
	return t.afterSend(t.out.Link(port, f))
}

// Kernel implements workerio.Output.
func (t *tracer) Kernel(ip []byte, towards packet.Addr) bool {
	t.add(trace.ToKernel, 0, ip)
	return t.afterSend(t.out.Kernel(ip, towards))
}

// Return implements workerio.Output.
func (t *tracer) Return(ifindex int, f *workerio.Frame) bool {
	t.add(trace.ToKernel, 0, f.IP())
	return t.afterSend(t.out.Return(ifindex, f))
}

// Probe implements workerio.Output.
func (t *tracer) Probe(ip []byte) bool {
	t.add(trace.ToProber, 0, ip)
	return t.afterSend(t.out.Probe(ip))
}

// wantsFlow reports whether a flow must stay out of the cache, where a trace
// would miss it. out is zero if its packets leave as they came.
func (t *tracer) wantsFlow(in, out *packet.Tuple) bool {
	for _, l := range t.lanes {
		if l.MatchesFlow(in) || out.Proto != 0 && l.MatchesFlow(out) {
			return true
		}
	}
	return false
}

// traces are the taps of an engine.
type traces struct {
	sync.Mutex
	taps []*trace.Tap
}

// Trace has the workers feed a new tap until stop is called. Flows that it
// wants leave the cache at the next ReviewCache.
func (e *Engine) Trace(options trace.Options) (tap *trace.Tap, stop func(), err error) {
	e.traces.Lock()
	defer e.traces.Unlock()
	if len(e.traces.taps) == maxTraces {
		return nil, nil, fmt.Errorf("%d traces are running, which is the limit; end one of them", maxTraces)
	}
	tap = trace.NewTap(options, len(e.workers))
	return tap, func() {
		e.traces.Lock()
		defer e.traces.Unlock()
		_ = e.setTaps(slices.DeleteFunc(e.traces.taps, func(t *trace.Tap) bool { return t == tap })) // a stopped engine feeds none
	}, e.setTaps(append(e.traces.taps, tap))
}

func (e *Engine) setTaps(taps []*trace.Tap) error {
	e.traces.taps = taps
	if e.cache != nil {
		var nets []netip.Prefix
		for _, tap := range taps {
			if !tap.Lanes[0].DropsOnly {
				nets = append(nets, tap.Lanes[0].Filter.Nets()...)
			}
		}
		e.cache.SetTraced(nets, len(taps) > 0)
	}
	for i, w := range e.workers {
		var lanes []*trace.Lane
		for _, tap := range taps {
			lanes = append(lanes, tap.Lanes[i])
		}
		if err := e.runOn(w, func(p *Pipeline) { p.setTraceLanes(lanes) }); err != nil {
			return err
		}
	}
	return nil
}
