package pool

import (
	"cmp"
	"slices"
	"time"
)

// findingsLife is for how long a pass still vouches for a backend after the process has gone. A
// failure counts at any age, since the next check corrects it at once.
const findingsLife = 10 * time.Minute

// Finding is what the checks have found of one member, for a process that starts after a crash or
// a stop. It is a stored format.
type Finding struct {
	Ref
	Down      bool   `json:"down,omitempty"`
	Reason    string `json:"reason,omitempty"`
	Serving   bool   `json:"serving,omitempty"`
	RangePort int32  `json:"range_port,omitempty"`
	WasHeld   bool   `json:"was_held,omitempty"`

	EjectedUntil   time.Time `json:"ejected_until,omitzero"`
	EjectionReason string    `json:"ejection_reason,omitempty"`
}

// Findings lists the members that a new process would get wrong without help, in a fixed order.
func (m *Manager) Findings() (all []Finding) {
	m.mu.Lock()
	for _, p := range m.pools {
		for _, mem := range p.members {
			f := Finding{Ref: mem.ref(), Down: mem.checks.state == down, Serving: mem.state == Serving, RangePort: mem.rangePort.Load(), WasHeld: mem.wasHeld}
			if f.Down {
				f.Reason = mem.checks.reason
			}
			if mem.ejection.active() {
				f.EjectedUntil, f.EjectionReason = mem.ejection.until, mem.ejection.reason
			}
			matters := !mem.healthyLocally() || mem.backup() && f.Serving || p.config.Health.StartsDown() || f.RangePort != 0
			if matters && !mem.removed && mem.checks.state != pending {
				all = append(all, f)
			}
		}
	}
	m.mu.Unlock()
	slices.SortFunc(all, func(a, b Finding) int { return cmp.Or(cmp.Compare(a.Pool, b.Pool), a.Address.Compare(b.Address)) })
	return all
}

// Recall gives the manager an earlier process's findings. Call it before the first Apply.
func (m *Manager) Recall(findings []Finding, age time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.recalled = map[Ref]Finding{}
	for _, f := range findings {
		if f.Down || !f.EjectedUntil.IsZero() || age < findingsLife {
			m.recalled[f.Ref] = f
		}
	}
}

// recallLocked sets the health of a member that this process has not yet judged.
func (m *Manager) recallLocked(mem *member) {
	f, found := m.recalled[mem.ref()]
	delete(m.recalled, mem.ref())
	if !found || !mem.initial {
		if mem.pool.config.Health.StartsDown() {
			mem.checks.state = pending
		}
		return
	}
	if f.Down {
		mem.checks.state, mem.checks.reason, mem.checks.recalled = down, f.Reason, true
	}
	mem.rangePort.Store(f.RangePort)
	mem.wasHeld = f.WasHeld
	if f.Serving {
		mem.state = Serving
	}
	mem.ejection = ejection{until: f.EjectedUntil, reason: f.EjectionReason, failsProbes: !f.EjectedUntil.IsZero()}
}
