package pool

import (
	"slices"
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
	p.arrangeGroups()
	p.leaving = false
	var primaries, backups [groupCount][]*member
	for _, mem := range p.members {
		mem.standby, mem.chosenBy = false, [groupCount]bool{}
		mem.ejection.expire(p.config.Passive, now)
		ranks := &primaries
		if mem.entry.Backup {
			ranks = &backups
		}
		if m.drainCause(mem) == "" {
			ranks[mem.family()], ranks[bothFamilies] = append(ranks[mem.family()], mem), append(ranks[bothFamilies], mem)
		}
	}
	for g := range bothFamilies {
		limitEjections(primaries[g], p.config.Passive, now)
		limitEjections(backups[g], p.config.Passive, now)
	}
	m.holdVotes(p)
	for _, mem := range p.members {
		if m.drainCause(mem) != "" {
			p.leaving = true
			m.withdraw(mem, now)
		}
	}
	var relieved [groupCount]bool
	for g := range p.groups {
		relieved[g] = m.choose(p, g, primaries[g], backups[g])
	}
	for _, mem := range slices.Concat(primaries[bothFamilies], backups[bothFamilies]) {
		if f := mem.family(); mem.chosenBy[f] || mem.chosenBy[bothFamilies] {
			mem.serve(mem.chosenBy[f] && relieved[f] || mem.chosenBy[bothFamilies] && relieved[bothFamilies], now)
		} else {
			mem.standby = mem.entry.Backup
			m.withdraw(mem, now)
		}
	}
	var alarm time.Time
	for _, mem := range p.members {
		m.noteState(mem, now)
		alarm = earliest(alarm, mem.nextChange(now))
	}
	m.wakeAt(p, alarm)
}

// choose marks who serves a group, among the members that are not drained. It
// reports whether some of them serve already: members that all start together
// have nobody to leave the load to.
func (m *Manager) choose(p *pool, g int, primaries, backups []*member) (relieved bool) {
	if !p.groups[g].active {
		p.groups[g].panicking = false
		return false
	}
	if count(primaries, (*member).healthy)+count(backups, (*member).healthy) == 0 {
		presumeUp(primaries)
		presumeUp(backups)
	}
	healthy := count(primaries, (*member).healthy)
	judged := count(primaries, (*member).judged)
	onBackups := healthy == 0 && count(backups, (*member).healthy) > 0
	panicking := !onBackups && healthy*100 < judged*p.config.PanicThreshold
	m.notePanic(p, g, panicking, healthy, judged)

	candidates := primaries
	if onBackups {
		candidates = backups
	}
	for _, mem := range candidates {
		mem.chosenBy[g] = mem.healthy() || panicking && mem.judged()
		relieved = relieved || mem.chosenBy[g] && mem.fate == Serving
	}
	return relieved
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
	case mem.dead() || !now.Before(mem.deadline):
		if mem.fate != Ended {
			m.noteReset(mem)
		}
		mem.fate = Ended
	case mem.judged() && !mem.healthy():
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

func (m *Manager) notePanic(p *pool, g int, panicking bool, healthy, judged int) {
	if p.groups[g].panicking == panicking {
		return
	}
	p.groups[g].panicking = panicking
	level, message := zap.InfoLevel, "pool heeds health again"
	if panicking {
		level, message = zap.WarnLevel, "pool in panic: too few backends are healthy, so all get traffic"
	}
	m.journal.write(level, message, zap.String("pool", p.config.Name),
		zap.String("family", groupNames[g]), zap.Int("healthy", healthy), zap.Int("of", judged))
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
