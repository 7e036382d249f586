package dataplane

// Notices is what a peer would be told of every flow in the table.
func (p *Pipeline) Notices(verb Verb) (notices []Notice) {
	for slot := range uint32(p.flows.Cap()) {
		if n := (Notice{Verb: verb}); p.save(&n.Record, slot) {
			notices = append(notices, n)
		}
	}
	return notices
}
