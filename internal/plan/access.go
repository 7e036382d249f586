package plan

import (
	"example.com/fwd/internal/access"
	"example.com/fwd/internal/snapshot"
)

// Guard sets the policy of the plans to come.
func (p *Planner) Guard(policy *access.Policy) {
	if policy != p.policy {
		p.policy, p.rules = policy, &snapshot.Rules{Common: policy.Common()}
	}
}

// addGates goes by name, so flows that drain obey their service's latest rules.
func (p *Planner) addGates(snap *snapshot.Snapshot) {
	if p.policy == nil {
		return
	}
	for l := range p.listeners.all {
		if gate := p.policy.Gate(l.service.Name); gate != nil {
			snap.Listeners[l.id].Gate, snap.Rules = gate, p.rules
		}
	}
}
