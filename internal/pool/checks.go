package pool

import (
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// firstCheckGap spaces first checks, so that 5,000 start over one second.
const firstCheckGap = 200 * time.Microsecond

// checkState is what the active checks say of a member. The numbers are a stored format.
type checkState uint8

const (
	presumedUp checkState = iota // unchecked, and counts as up
	pending                      // unchecked, and gets no flows yet
	up
	down
)

// checks is the state of a member's active checks.
type checks struct {
	config  *config.Health // nil: none. A removed member keeps the one it had.
	plan    health.Plan
	monitor *health.Monitor

	state  checkState
	dead   bool   // down, and the latest `fall` checks were silent
	reason string // why it is in that state
	last   *health.Result
	// recalled is set while the state is an earlier process's finding.
	recalled bool

	passes, failures, silentFailures int // in a row
	// passedAt is the end of the latest pass, and failedAt that of the first failure, or
	// the first silence, since.
	passedAt, failedAt time.Time
	// desertedAt is when the last peer that vouched for the member went, while it was dead here.
	desertedAt time.Time
	diedAt     time.Time // valid while it is dead
}

func (c *checks) passing() bool { return c.state == presumedUp || c.state == up }

// update counts a result towards rise or fall. A member's first conclusive result decides
// at once.
func (c *checks) update(result health.Result) {
	c.last = &result
	switch result.Outcome {
	case health.Inconclusive:
		return
	case health.Passed:
		c.passes, c.failures, c.silentFailures = c.passes+1, 0, 0
	case health.Answered:
		c.passes, c.failures, c.silentFailures = 0, c.failures+1, 0
	case health.Silent:
		c.passes, c.failures, c.silentFailures = 0, c.failures+1, c.silentFailures+1
	}
	ended := result.At.Add(result.Latency)
	if !c.dead {
		c.diedAt = ended
	}
	if c.passes > 0 {
		c.passedAt = ended
	} else if c.failures == 1 && !c.passedAt.IsZero() || c.failures > 1 && c.silentFailures == 1 {
		c.failedAt = ended
	}
	first := c.state == presumedUp || c.state == pending || c.recalled
	c.recalled = false
	switch {
	case c.passes > 0 && (first || c.state == down && c.passes >= c.config.Rise):
		c.state, c.reason = up, fmt.Sprintf("%s check passed", c.config.Type)
	case c.failures > 0 && (first || c.state == down || c.failures >= c.config.Fall):
		c.state, c.reason = down, fmt.Sprintf("%s check failed: %s", c.config.Type, result.Reason)
	}
	c.dead = c.silentFailures >= c.config.Fall
}

// healthCheck returns the check that applies to mem, or nil.
func (mem *member) healthCheck() *config.Health {
	if mem.entry.Unchecked {
		return nil
	}
	return mem.pool.config.Health
}

// planChecksLocked applies the pool's health check to mem, and keeps its results so far.
func (m *Manager) planChecksLocked(mem *member) {
	c, check := &mem.checks, mem.healthCheck()
	if check == nil {
		if c.config != nil {
			mem.stopChecks()
			c.reason = "it has no health check any more"
		}
		*c = checks{reason: c.reason}
		return
	}
	unstarted := c.config == nil
	c.config = check
	c.plan = health.Plan{Probe: m.probeForLocked(mem), Interval: check.Interval, Jitter: check.Jitter, Timeout: check.Timeout}
	switch {
	case c.monitor != nil:
		c.monitor.Update(c.plan)
	case check.Type != config.HealthPath || m.knownToWorkersLocked(mem):
		m.startChecksLocked(mem)
	case unstarted:
		m.pendingPathChecks = append(m.pendingPathChecks, mem)
	}
}

// knownToWorkersLocked reports whether every worker has a view that includes mem.
func (m *Manager) knownToWorkersLocked(mem *member) bool {
	return mem.published != nil && mem.joinedIn <= m.adopted
}

func (m *Manager) startPathChecksLocked() {
	m.pendingPathChecks = slices.DeleteFunc(m.pendingPathChecks, func(mem *member) bool {
		if !m.knownToWorkersLocked(mem) {
			return false
		}
		if mem.checks.config != nil && mem.checks.monitor == nil {
			m.startChecksLocked(mem)
		}
		return true
	})
}

func (m *Manager) startChecksLocked(mem *member) {
	if m.ctx.Err() != nil {
		return
	}
	now := time.Now()
	delay := max(m.nextFirstCheck.Sub(now), 0)
	m.nextFirstCheck = now.Add(delay + firstCheckGap)

	c := &mem.checks
	var monitor *health.Monitor
	monitor = health.Watch(c.plan, delay%c.plan.Interval, func(result health.Result) {
		m.withLock(func(time.Time) {
			if c.monitor != monitor {
				return
			}
			was := *c
			c.update(result)
			asPresumed := was.state == presumedUp && c.state == up
			// A pass shows that a backup has truly taken over.
			asPresumed = asPresumed && !mem.backup()
			if !asPresumed && c.state != was.state || c.dead != was.dead || c.passes > 0 && mem.pool.awaitsPass {
				m.markDirtyLocked(mem.pool)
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
