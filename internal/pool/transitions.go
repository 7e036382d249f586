package pool

import (
	"cmp"
	"slices"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/admin"
)

// The states of a backend, as the status shows them.
const (
	stateUp       = "up"
	stateDown     = "down"
	stateEjected  = "ejected"
	stateStandby  = "standby"
	stateDraining = "draining"
	stateDrained  = "drained"
)

const (
	maxTransitions = 10
	logBurst       = 50 // lines in one logWindow
	logWindow      = 5 * time.Second
)

// noteState records and logs a change of mem's state.
func (m *Manager) noteState(mem *member, now time.Time) {
	state := m.stateOf(mem)
	// A new member is down while it waits, and its first failure is still news.
	firstFailure := state == stateDown && mem.checks.verdict == down && mem.waiting
	mem.waiting = mem.checks.verdict == awaited
	if state == mem.state && !firstFailure {
		return
	}
	routine := mem.state == "" && mem.initial && state != stateDraining
	reason := m.reasonFor(mem, state, now)
	mem.state = state
	if len(mem.transitions) == maxTransitions {
		mem.transitions = slices.Delete(mem.transitions, 0, 1)
	}
	mem.transitions = append(mem.transitions, admin.Transition{At: now, State: state, Reason: reason})
	if routine {
		return
	}
	level, message := zap.InfoLevel, "backend "+state
	if state == stateDown && mem.waiting {
		message = "backend added"
	} else if state == stateDown || state == stateEjected {
		level = zap.WarnLevel
	}
	m.journal.write(level, message,
		zap.String("pool", mem.pool.config.Name), zap.String("backend", mem.address), zap.String("reason", reason))
}

func (mem *member) openFlows() int32 {
	active, _ := mem.load.Flows()
	return active
}

func (m *Manager) noteReset(mem *member) {
	flows := mem.openFlows()
	if flows <= 0 {
		return
	}
	reason := reasonDeadline
	if mem.dead() {
		reason = cmp.Or(mem.vote.overruling(), mem.checks.reason)
	}
	m.journal.write(zap.WarnLevel, "resetting a backend's flows", zap.String("pool", mem.pool.config.Name),
		zap.String("backend", mem.address), zap.Int32("flows", flows), zap.String("reason", reason))
}

func (m *Manager) stateOf(mem *member) string {
	switch {
	case m.drainCause(mem) != "":
		if m.outOfReach(mem) && mem.openFlows() <= 0 {
			return stateDrained
		}
		return stateDraining
	case !mem.healthy() && mem.checks.passing() && mem.ejection.active():
		return stateEjected
	case !mem.healthy():
		return stateDown
	case mem.standby:
		return stateStandby
	}
	return stateUp
}

const reasonDeadline = "drain_timeout has passed"

var drainReasons = map[string]string{
	causeOperator: "drained by the operator",
	causeWeight:   "its weight is 0",
	causeRemoved:  "it left the file, or the DNS answer for its name",
}

// reasonFor says why mem goes from its present state to the given one.
func (m *Manager) reasonFor(mem *member, state string, now time.Time) string {
	switch {
	case state == stateDraining:
		return drainReasons[m.drainCause(mem)]
	case state == stateDrained && !now.Before(mem.deadline):
		return reasonDeadline
	case state == stateDrained:
		return "no open flow is left"
	case mem.vote.overruling() != "":
		return mem.vote.overruling()
	case mem.checks.verdict == awaited:
		return "waiting for its first check"
	case state == stateDown:
		return mem.checks.reason
	case state == stateEjected || mem.state == stateEjected:
		return mem.ejection.reason
	case mem.state == "" && mem.initial:
		return "fwd started"
	case mem.state == "":
		return "added to the pool"
	case mem.state == stateDown:
		return cmp.Or(mem.checks.reason, "not checked yet, but nobody else could serve")
	case mem.state == stateDraining || mem.state == stateDrained:
		return "no longer drained"
	case state == stateStandby:
		return "a primary backend is healthy"
	case mem.entry.Backup:
		return "no primary backend is healthy"
	}
	return "no longer a backup"
}

// journal logs events, and only counts those of a burst beyond the first few.
type journal struct {
	log              *zap.Logger
	since            time.Time
	written, skipped int
}

func (j *journal) write(level zapcore.Level, message string, fields ...zap.Field) {
	j.summarize(time.Now())
	if j.written == logBurst {
		j.skipped++
		return
	}
	j.written++
	j.log.Log(level, message, fields...)
}

func (j *journal) summarize(now time.Time) {
	if now.Sub(j.since) < logWindow {
		return
	}
	if j.skipped > 0 {
		j.log.Warn("more backends changed than are logged; fwd status --json has each one's history", zap.Int("not_logged", j.skipped))
	}
	j.since, j.written, j.skipped = now, 0, 0
}
