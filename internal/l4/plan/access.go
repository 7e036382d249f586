package plan

import (
	"net/netip"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/worker/snapshot"
)

// Guard sets the policy of the plans to come.
func (p *Planner) Guard(policy *acl.Policy) {
	if policy != p.policy {
		p.policy, p.rules = policy, &snapshot.ACLGeneration{Common: policy.Common()}
	}
}

// addGates gives each listener its service's gate. Flows that drain obey the latest
// rules for their address too, and losing the service opens nothing that it had shut.
func (p *Planner) addGates(snap *snapshot.Snapshot) {
	if p.policy == nil {
		return
	}
	for l := range p.listeners.all {
		gate := p.policy.Gate(l.service.Name)
		if !l.retired {
			l.rules = gate.RulesOnly()
		} else if l.heir != "" {
			gate = p.policy.Gate(l.heir).Keeping(l.rules)
		} else {
			gate = gate.Keeping(l.rules)
		}
		if gate != nil {
			snap.Listeners[l.id].Gate, snap.ACL = gate, p.rules
		}
	}
}

// findHeirs notes, for each retired listener, a service that now has some of its ports.
func (ls *listeners) findHeirs() {
	live := map[netip.Addr][]*listener{}
	for l := range ls.all {
		if !l.retired {
			live[l.Addr] = append(live[l.Addr], l)
		}
	}
	for l := range ls.all {
		if l.heir = ""; !l.retired {
			continue
		}
		for _, other := range live[l.Addr] {
			overlaps := other.proto == l.proto && other.FirstPort <= l.LastPort && l.FirstPort <= other.LastPort
			if overlaps && l.heir != l.service.Name {
				l.heir = other.service.Name
			}
		}
	}
}
