package pool

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// launchGap spaces first checks, so that 5,000 start over one second.
const launchGap = 200 * time.Microsecond

// verdict is what the active checks say of a member.
type verdict uint8

const (
	presumed verdict = iota // unchecked, and counts as up
	awaited                 // unchecked, and gets no flows yet
	up
	down
)

// checks is the state of a member's active checks.
type checks struct {
	config  *config.Health // nil: none. A removed member keeps the one it had.
	plan    health.Plan
	monitor *health.Monitor

	verdict verdict
	dead    bool   // down, and the latest `fall` checks were silent
	reason  string // for the verdict
	last    *health.Result

	passes, failures, silences int // in a row
}

func (c *checks) passing() bool { return c.verdict == presumed || c.verdict == up }

func (c *checks) record(result health.Result) {
	c.last = &result
	switch result.Outcome {
	case health.Inconclusive:
		return
	case health.Passed:
		c.passes, c.failures, c.silences = c.passes+1, 0, 0
	case health.Answered:
		c.passes, c.failures, c.silences = 0, c.failures+1, 0
	case health.Silent:
		c.passes, c.failures, c.silences = 0, c.failures+1, c.silences+1
	}
	first := c.verdict == presumed || c.verdict == awaited
	switch {
	case c.passes > 0 && (first || c.verdict == down && c.passes >= c.config.Rise):
		c.verdict, c.reason = up, fmt.Sprintf("%s check passed", c.config.Type)
	case c.failures > 0 && (first || c.verdict == down || c.failures >= c.config.Fall):
		c.verdict, c.reason = down, fmt.Sprintf("%s check failed: %s", c.config.Type, result.Reason)
	}
	c.dead = c.silences >= c.config.Fall
}

// planChecks applies the pool's check to mem, keeping what is known of it.
func (m *Manager) planChecks(mem *member) {
	c, check := &mem.checks, mem.pool.config.Health
	if check == nil {
		if c.config != nil {
			mem.stopChecks()
			c.reason = "the pool has no health check any more"
		}
		*c = checks{reason: c.reason}
		return
	}
	unstarted := c.config == nil
	c.config = check
	c.plan = health.Plan{Probe: m.probeOf(mem), Interval: check.Interval, Jitter: check.Jitter, Timeout: check.Timeout}
	switch {
	case c.monitor != nil:
		c.monitor.Update(c.plan)
	case check.Type != config.HealthPath || m.placed(mem):
		m.startChecks(mem)
	case unstarted:
		m.unplaced = append(m.unplaced, mem)
	}
}

func (m *Manager) probeOf(mem *member) health.Probe {
	check := mem.checks.config
	if check.Type == config.HealthPath {
		return m.pathProbe(mem.id, check)
	}
	port := cmp.Or(check.Port, mem.key.Port(), check.ServicePort)
	if port == 0 {
		return unsendable("no port to check: set health.port")
	}
	return mem.pool.prober.For(health.Target{Addr: netip.AddrPortFrom(mem.key.Addr(), port), Host: mem.entry.Host})
}

func (m *Manager) pathProbe(id uint32, check *config.Health) health.Probe {
	if m.options.PathProbe == nil {
		return unsendable("there is no forwarding path to probe")
	}
	return func(ctx context.Context) error { return m.options.PathProbe(ctx, id, check) }
}

func unsendable(why string) health.Probe {
	return func(context.Context) error { return fmt.Errorf("%w: %s", health.ErrInconclusive, why) }
}

// placed reports whether every worker knows mem.
func (m *Manager) placed(mem *member) bool {
	return mem.published != nil && mem.joinedIn <= m.adopted
}

func (m *Manager) startPathChecks() {
	m.unplaced = slices.DeleteFunc(m.unplaced, func(mem *member) bool {
		if !m.placed(mem) {
			return false
		}
		if mem.checks.config != nil && mem.checks.monitor == nil {
			m.startChecks(mem)
		}
		return true
	})
}

func (m *Manager) startChecks(mem *member) {
	if m.ctx.Err() != nil {
		return
	}
	now := time.Now()
	delay := max(m.nextLaunch.Sub(now), 0)
	m.nextLaunch = now.Add(delay + launchGap)

	c := &mem.checks
	var monitor *health.Monitor
	monitor = health.Watch(c.plan, delay%c.plan.Interval, func(result health.Result) {
		m.background(func(time.Time) {
			if c.monitor != monitor {
				return
			}
			was := *c
			c.record(result)
			if confirmed := was.verdict == presumed && c.verdict == up; !confirmed && c.verdict != was.verdict || c.dead != was.dead {
				m.touch(mem.pool)
			}
		})
	})
	c.monitor = monitor
}

func (mem *member) stopChecks() {
	if mem.checks.monitor != nil {
		mem.checks.monitor.Stop()
		mem.checks.monitor = nil
	}
}
