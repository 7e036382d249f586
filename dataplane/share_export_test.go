package dataplane

import "example.com/fwd/internal/flowcopy"

// Notices is what a peer would be told of every flow in the table.
func (p *Pipeline) Notices(verb flowcopy.Verb) (notices []flowcopy.Notice) {
	for slot := range uint32(p.flows.Cap()) {
		if n := (flowcopy.Notice{Verb: verb}); p.save(&n.Record, slot) {
			notices = append(notices, n)
		}
	}
	return notices
}
