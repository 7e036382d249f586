package dataplane

import (
	"time"

	"example.com/fwd/internal/flowcopy"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/trace"
	"example.com/fwd/internal/transit"
)

// What an Engine has its workers do, for tests without one.

func (p *Pipeline) Watch(lanes []*trace.Lane) { p.watch(lanes) }

func (p *Pipeline) Kill(r *flowcopy.Record) bool { return p.kill(r) }

func (p *Pipeline) Records() (all []flowcopy.Record) {
	for slot := range uint32(p.flows.Cap()) {
		if r := new(flowcopy.Record); p.save(r, slot) {
			all = append(all, *r)
		}
	}
	return all
}

func (t *Tables) ExplainOn(p *Pipeline, key packet.Tuple) (transit.Explanation, error) {
	s := scene{key: key}
	p.look(&s)
	return t.explain(&s)
}

const PrecopyRest = precopyRest

// PausedEngine runs errands on a pipeline that has begun a batch. Its clock
// starts a second after that one's, so no flow has had a packet of late.
func (t *Tables) PausedEngine(p *Pipeline) flowcopy.Table {
	e := &Engine{tables: t, epoch: time.Now().Add(-p.now - time.Second), workers: []*worker{{pipeline: p}}}
	e.current.Store(p.snap)
	e.paused.Store(true)
	return e.Flows()
}

// Notices is what a peer would be told of every flow in the table.
func (p *Pipeline) Notices(verb flowcopy.Verb) (notices []flowcopy.Notice) {
	for slot := range uint32(p.flows.Cap()) {
		if n := (flowcopy.Notice{Verb: verb}); p.save(&n.Record, slot) {
			notices = append(notices, n)
		}
	}
	return notices
}

func (p *Pipeline) Learn(notices []flowcopy.Notice, refused *flowcopy.Refusals) {
	p.learnAll(notices, refused)
}
