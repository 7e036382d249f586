package dataplane

import (
	"example.com/fwd/internal/flowcopy"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/trace"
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

func (t *Tables) ExplainOn(p *Pipeline, key packet.Tuple) (Explanation, error) {
	s := scene{key: key}
	p.look(&s)
	return t.explain(&s)
}
