package plan

import (
	"net/netip"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/worker/snapshot"
)

// SetPolicy sets the access policy for later plans.
func (p *Planner) SetPolicy(policy *acl.Policy) {
	if policy != p.policy {
		p.policy, p.aclGeneration = policy, &snapshot.ACLGeneration{Common: policy.Common()}
	}
}

// addGates gives each listener its service's access rules. A retired listener keeps its last
// rules, so that removing a service admits nobody whom it denied. Its draining flows must also
// pass the current rules for its address.
func (p *Planner) addGates(snap *snapshot.Snapshot) {
	if p.policy == nil {
		return
	}
	for l := range p.listeners.all {
		gate := p.policy.Gate(l.service.Name)
		if !l.retired {
			l.rules = gate.RulesOnly()
		} else if l.replacedBy != "" {
			gate = p.policy.Gate(l.replacedBy).WithPrevious(l.rules)
		} else {
			gate = gate.WithPrevious(l.rules)
		}
		if gate != nil {
			snap.Listeners[l.id].Gate, snap.ACL = gate, p.aclGeneration
		}
	}
}

// epoch is a snapshot.Listener.Epoch, and what it stands for.
type epoch struct {
	number uint32
	gate   *acl.Gate
	routes *fib.Table
}

func (p *Planner) addEpochs(snap *snapshot.Snapshot) {
	for l := range p.listeners.all {
		out := snap.Listeners[l.id]
		next := epoch{number: l.epoch.number, gate: out.Gate}
		if out.SYNProxy != snapshot.Never {
			next.routes = snap.Routes
		}
		if next != l.epoch {
			p.epochs++
			next.number = p.epochs
		}
		l.epoch, out.Epoch = next, next.number
	}
}

// findReplacements finds, for each retired listener, a service that now listens on some of its
// ports. The listener's own service is preferred.
func (ls *listeners) findReplacements() {
	live := map[netip.Addr][]*listener{}
	for l := range ls.all {
		if !l.retired {
			live[l.Addr] = append(live[l.Addr], l)
		}
	}
	for l := range ls.all {
		l.replacedBy = ""
		if !l.retired {
			continue
		}
		for _, other := range live[l.Addr] {
			if l.overlaps(other) && l.replacedBy != l.service.Name {
				l.replacedBy = other.service.Name
			}
		}
	}
}
