package pool

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// Trial finds the backends that a change of configuration makes fail their checks. It judges
// those that are new or whose check has changed, each until it has passed once.
type Trial struct {
	m      *Manager
	checks map[*pool]*config.Health // before the change
	failed map[netip.AddrPort]bool  // before the change, in any pool
	// members has those from before the change, and those that have passed since.
	members map[*member]trialState
}

type trialState struct {
	cleared bool      // it failed before the change, or has passed since
	since   time.Time // earlier results may be those of the old check
}

// NewTrial must be called before the change is committed.
func (m *Manager) NewTrial() *Trial {
	t := &Trial{m, map[*pool]*config.Health{}, map[netip.AddrPort]bool{}, map[*member]trialState{}}
	m.withLock(func(time.Time) {
		for _, p := range m.pools {
			t.checks[p] = p.config.Health
			for _, mem := range p.members {
				failing := mem.checks.failures > 0 || mem.checks.state == down
				t.members[mem] = trialState{cleared: failing}
				t.failed[mem.key] = t.failed[mem.key] || failing
			}
		}
	})
	return t
}

// Results describes each pool with failures in a line, and reports whether some backend is
// still undecided. It brings the changed checks forward.
func (t *Trial) Results() (failures []string, undecided bool) {
	t.m.withLock(func(now time.Time) {
		for _, name := range slices.Sorted(maps.Keys(t.m.pools)) {
			if p := t.m.pools[name]; !p.removed && p.config.Health != nil {
				failing, open := t.judgeLocked(p, now)
				undecided = undecided || open
				if len(failing) > 0 {
					failures = append(failures, fmt.Sprintf("pool %q: the %s check fails on %d of its backends; %s: %s",
						name, p.config.Health.Type, len(failing), failing[0].address, failing[0].checks.last.Reason))
				}
			}
		}
	})
	return failures, undecided
}

func (t *Trial) judgeLocked(p *pool, now time.Time) (failing []*member, undecided bool) {
	t.m.refreshLocked(p)
	undecided = slices.ContainsFunc(p.sources, (*source).resolving)
	// A path check also depends on the services.
	changed := p.config.Health.Type == config.HealthPath || !reflect.DeepEqual(t.checks[p], p.config.Health)
	for _, mem := range p.members {
		state, old := t.members[mem]
		switch c := &mem.checks; {
		case state.cleared, mem.entry.Unchecked, old && !changed, !old && t.failed[mem.key], t.m.drainCauseLocked(mem) != "":
		case old && state.since.IsZero(), c.last == nil, c.last.At.Before(state.since):
			if old && state.since.IsZero() {
				t.members[mem] = trialState{since: now}
			}
			undecided = true
			if old && c.monitor != nil { // again and again, since a probe in flight prevents it
				c.monitor.Hasten(time.Duration(len(t.members)) * firstCheckGap)
			}
		case c.last.Outcome == health.Inconclusive: // it may stay so for ever
		case c.last.Outcome == health.Passed:
			t.members[mem] = trialState{cleared: true}
		default:
			failing = append(failing, mem)
			undecided = undecided || c.state != down && c.failures < 2 // one failure may be chance
		}
	}
	return failing, undecided
}
