package pool

import (
	"cmp"
	"slices"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/admin"
)

// The statuses of a backend, as `fwd status` shows them.
const (
	statusUp       = "up"
	statusDown     = "down"
	statusEjected  = "ejected"
	statusStandby  = "standby"
	statusDraining = "draining"
	statusDrained  = "drained"
)

const (
	maxTransitions = 10
	logBurst       = 50 // lines in one logWindow
	logWindow      = 5 * time.Second
)

// updateStatusLocked updates mem's status. It adds a change to mem's transitions, and logs
// it.
func (m *Manager) updateStatusLocked(mem *member, now time.Time) {
	status := m.statusOfLocked(mem)
	// A new member shows as down until its first check. If that fails, the status stays
	// the same, but the failure must still be logged.
	firstFailure := status == statusDown && mem.checks.state == down && mem.wasPending
	mem.wasPending = mem.checks.state == pending
	if status == mem.status && !firstFailure {
		return
	}
	routine := mem.status == "" && mem.initial && status != statusDraining
	reason := m.transitionReasonLocked(mem, status, now)
	mem.status, mem.downtime = status, mem.downtimeAt(now)
	if len(mem.transitions) == maxTransitions {
		mem.transitions = slices.Delete(mem.transitions, 0, 1)
	}
	mem.transitions = append(mem.transitions, admin.Transition{At: now, State: status, Reason: reason})
	if routine {
		return
	}
	level, message := zap.InfoLevel, "backend "+status
	if status == statusDown && mem.wasPending {
		message = "backend added"
	} else if status == statusDown || status == statusEjected {
		level = zap.WarnLevel
	}
	m.events.write(level, message,
		zap.String("pool", mem.pool.config.Name), zap.String("backend", mem.address), zap.String("reason", reason))
}

func (mem *member) openFlows() int32 {
	active, _ := mem.load.Flows()
	return active
}

func (m *Manager) logResetLocked(mem *member) {
	flows := mem.openFlows()
	if flows <= 0 {
		return
	}
	reason := reasonDeadline
	if mem.dead() {
		reason = cmp.Or(mem.consensus.overruleReason(), mem.checks.reason)
	}
	m.events.write(zap.WarnLevel, "resetting a backend's flows", zap.String("pool", mem.pool.config.Name),
		zap.String("backend", mem.address), zap.Int32("flows", flows), zap.String("reason", reason))
}

func (m *Manager) statusOfLocked(mem *member) string {
	switch {
	case m.drainCauseLocked(mem) != "":
		if m.stoppedEverywhereLocked(mem) && mem.openFlows() <= 0 && !mem.load.Untracked.Load() {
			return statusDrained
		}
		return statusDraining
	case !mem.healthy() && mem.checks.passing() && mem.ejection.active():
		return statusEjected
	case !mem.healthy():
		return statusDown
	case mem.standby:
		return statusStandby
	}
	return statusUp
}

const (
	reasonDeadline = "drain_timeout has passed"
	reasonPending  = "waiting for its first check"
)

var drainReasons = map[string]string{
	causeOperator: "drained by the operator",
	causeFleet:    "drained by the operator, in the whole fleet",
	causeFollowed: "the process that has taken over drains it",
	causeWeight:   "its weight is 0",
	causeRemoved:  "it left the file or the DNS answer for its name, or a command removed it",
}

// transitionReasonLocked says why mem goes from its current status to the given one.
func (m *Manager) transitionReasonLocked(mem *member, status string, now time.Time) string {
	switch {
	case status == statusDraining:
		return drainReasons[m.drainCauseLocked(mem)]
	case status == statusDrained && !now.Before(mem.deadline):
		return reasonDeadline
	case status == statusDrained:
		return "no open flow is left"
	case mem.consensus.overruleReason() != "":
		return mem.consensus.overruleReason()
	case mem.checks.state == pending:
		return reasonPending
	case status == statusDown:
		return mem.checks.reason
	case status == statusStandby && mem.held:
		return "a backup has taken over, and failback is false"
	case status == statusEjected || mem.status == statusEjected:
		return mem.ejection.reason
	case mem.status == "" && mem.initial:
		return "fwd started"
	case mem.status == "":
		return "added to the pool"
	case mem.status == statusDown:
		return cmp.Or(mem.checks.reason, "not checked yet, but nobody else could serve")
	case mem.status == statusDraining || mem.status == statusDrained:
		return "no longer drained"
	case status == statusStandby:
		return "a backend of a better priority is healthy"
	case mem.backup():
		return "no backend of a better priority is healthy"
	case mem.wasHeld:
		return "enabled by the operator"
	}
	return "no longer a backup"
}

// eventLog is a rate-limited log. It writes up to logBurst lines in each logWindow, and
// then one line that counts the rest.
type eventLog struct {
	log              *zap.Logger
	since            time.Time
	written, skipped int
}

func (l *eventLog) write(level zapcore.Level, message string, fields ...zap.Field) {
	l.summarize(time.Now())
	if l.written == logBurst {
		l.skipped++
		return
	}
	l.written++
	l.log.Log(level, message, fields...)
}

func (l *eventLog) summarize(now time.Time) {
	if now.Sub(l.since) < logWindow {
		return
	}
	if l.skipped > 0 {
		l.log.Warn("more backends changed than are logged; fwd status --json has each one's history", zap.Int("not_logged", l.skipped))
	}
	l.since, l.written, l.skipped = now, 0, 0
}
