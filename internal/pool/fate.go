package pool

import (
	"time"

	"go.uber.org/zap"
)

// Fate is what becomes of a member's flows.
type Fate uint8

// The fates of a member.
const (
	Serving  Fate = iota // may get new flows
	Draining             // gets none; TCP and UDP flows go on
	Failing              // gets none; TCP flows go on, UDP flows move at their next packet
	Ended                // its flows are reset now
)

// Slow start raises a weight from a tenth to the whole in this many steps.
const rampSteps = 9

// evaluate decides the fate of each of p's members, and sets p's alarm for
// when time alone will next change one.
func (m *Manager) evaluate(p *pool, now time.Time) {
	if p.unreconciled {
		m.reconcile(p)
	}
	p.leaving = false
	var primaries, backups [2][]*member
	for _, mem := range p.members {
		mem.standby = false
		mem.ejection.expire(p.config.Passive, now)
		switch f := mem.family(); {
		case m.drainCause(mem) != "":
			p.leaving = true
			m.withdraw(mem, now)
		case mem.entry.Backup:
			backups[f] = append(backups[f], mem)
		default:
			primaries[f] = append(primaries[f], mem)
		}
	}
	for f := range p.families {
		m.evaluateFamily(p, f, primaries[f], backups[f], now)
	}
	var alarm time.Time
	for _, mem := range p.members {
		m.noteState(mem, now)
		alarm = earliest(alarm, mem.nextChange(now))
	}
	m.wakeAt(p, alarm)
}

// evaluateFamily chooses who serves among the members that are not drained.
func (m *Manager) evaluateFamily(p *pool, f int, primaries, backups []*member, now time.Time) {
	limitEjections(primaries, p.config.Passive, now)
	limitEjections(backups, p.config.Passive, now)
	if count(primaries, (*member).healthy)+count(backups, (*member).healthy) == 0 {
		presumeUp(primaries)
		presumeUp(backups)
	}
	healthy := count(primaries, (*member).healthy)
	judged := count(primaries, func(mem *member) bool { return mem.checks.verdict != awaited })
	onBackups := healthy == 0 && count(backups, (*member).healthy) > 0
	panicking := !onBackups && healthy*100 < judged*p.config.PanicThreshold
	m.notePanic(p, f, panicking, healthy, judged)

	var chosen []*member
	for _, mem := range primaries {
		if mem.healthy() || panicking && mem.checks.verdict != awaited {
			chosen = append(chosen, mem)
		} else {
			m.withdraw(mem, now)
		}
	}
	for _, mem := range backups {
		if onBackups && mem.healthy() {
			chosen = append(chosen, mem)
		} else {
			mem.standby = true
			m.withdraw(mem, now)
		}
	}
	// Members that all start together have nobody to leave the load to.
	relieved := count(chosen, func(mem *member) bool { return mem.fate == Serving }) > 0
	for _, mem := range chosen {
		mem.serve(relieved, now)
	}
}

// presumeUp lets members serve before their first check.
func presumeUp(members []*member) {
	for _, mem := range members {
		if mem.checks.verdict == awaited {
			mem.checks.verdict = presumed
		}
	}
}

func (mem *member) serve(relieved bool, now time.Time) {
	if mem.fate != Serving {
		starting := mem.initial && mem.stoppedAt.IsZero()
		mem.fate, mem.deadline, mem.rampStart = Serving, time.Time{}, time.Time{}
		mem.load.Failures.Store(0)
		if relieved && mem.healthy() && !starting {
			mem.rampStart = now
		}
	}
	mem.percent = 100
	if elapsed := now.Sub(mem.rampStart); !mem.rampStart.IsZero() && elapsed < mem.pool.config.SlowStart {
		mem.percent = min(100, 10+10*int(elapsed/mem.pool.rampStep()))
	}
	if mem.percent == 100 {
		mem.rampStart = time.Time{}
	}
}

func (p *pool) rampStep() time.Duration { return max(p.config.SlowStart/rampSteps, 1) }

// withdraw keeps new flows from mem. Whatever the cause, its flows have
// drain_timeout from the moment it stopped serving, and never get more.
func (m *Manager) withdraw(mem *member, now time.Time) {
	if mem.deadline.IsZero() {
		mem.stoppedAt = now
	}
	mem.deadline = earliest(mem.deadline, mem.stoppedAt.Add(mem.pool.config.DrainTimeout))
	if drain := m.drains.covering(mem); drain != nil {
		mem.deadline = earliest(mem.deadline, drain.Deadline)
	}
	mem.percent, mem.rampStart = 0, time.Time{}
	switch {
	case mem.checks.dead || !now.Before(mem.deadline):
		if mem.fate != Ended {
			m.noteReset(mem)
		}
		mem.fate = Ended
	case mem.checks.verdict == down || mem.ejection.active():
		mem.fate = Failing
	default:
		mem.fate = Draining
	}
}

// nextChange is when time alone next changes mem, or zero.
func (mem *member) nextChange(now time.Time) time.Time {
	var at time.Time
	if !mem.rampStart.IsZero() {
		step := mem.pool.rampStep()
		// Members whose steps are close share one rebuild of the table.
		at = now.Add(max(step-now.Sub(mem.rampStart)%step, step/4))
	}
	if mem.deadline.After(now) {
		at = mem.deadline
	}
	if mem.ejection.until.After(now) {
		at = earliest(at, mem.ejection.until)
	}
	return at
}

func (m *Manager) notePanic(p *pool, f int, panicking bool, healthy, judged int) {
	if p.families[f].panicking == panicking {
		return
	}
	p.families[f].panicking = panicking
	level, message := zap.InfoLevel, "pool heeds health again"
	if panicking {
		level, message = zap.WarnLevel, "pool in panic: too few backends are healthy, so all get traffic"
	}
	m.journal.write(level, message, zap.String("pool", p.config.Name),
		zap.String("family", [...]string{"IPv4", "IPv6"}[f]), zap.Int("healthy", healthy), zap.Int("of", judged))
}

func count(members []*member, test func(*member) bool) int {
	n := 0
	for _, mem := range members {
		if test(mem) {
			n++
		}
	}
	return n
}

// earliest treats the zero time as never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
