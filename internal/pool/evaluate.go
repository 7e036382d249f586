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
const slowStartSteps = 9

// evaluateLocked decides the fate of each of p's members, and sets p's alarm for
// when time alone will next change one.
func (m *Manager) evaluateLocked(p *pool, now time.Time) {
	if p.needsReconcile {
		m.reconcileLocked(p)
	}
	p.activateGroups()
	p.hasDraining = false
	var primaries, backups [groupCount][]*member
	for _, mem := range p.members {
		mem.standby, mem.selectedIn = false, [groupCount]bool{}
		mem.ejection.expire(p.config.Passive, now)
		tier := &primaries
		if mem.entry.Backup {
			tier = &backups
		}
		if m.drainCauseLocked(mem) == "" {
			tier[mem.family()], tier[bothFamilies] = append(tier[mem.family()], mem), append(tier[bothFamilies], mem)
		}
	}
	for g := range bothFamilies {
		limitEjections(primaries[g], p.config.Passive, now)
		limitEjections(backups[g], p.config.Passive, now)
	}
	m.countVotesLocked(p)
	for _, mem := range p.members {
		if m.drainCauseLocked(mem) != "" {
			p.hasDraining = true
			m.stopServingLocked(mem, now)
		}
	}
	var alreadyServing [groupCount]bool
	for g := range p.groups {
		alreadyServing[g] = m.selectMembersLocked(p, g, primaries[g], backups[g])
	}
	for _, mem := range slices.Concat(primaries[bothFamilies], backups[bothFamilies]) {
		if f := mem.family(); mem.selectedIn[f] || mem.selectedIn[bothFamilies] {
			mem.serve(mem.selectedIn[f] && alreadyServing[f] || mem.selectedIn[bothFamilies] && alreadyServing[bothFamilies], now)
		} else {
			mem.standby = mem.entry.Backup
			m.stopServingLocked(mem, now)
		}
	}
	var next time.Time
	for _, mem := range p.members {
		m.updateStatusLocked(mem, now)
		next = earliest(next, mem.nextChange(now))
	}
	m.setTimerLocked(p, next)
}

// selectMembersLocked marks who serves a group, among the members that are not drained. It
// reports whether some of them serve already: members that all start together
// have nobody to leave the load to.
func (m *Manager) selectMembersLocked(p *pool, g int, primaries, backups []*member) (alreadyServing bool) {
	if !p.groups[g].active {
		p.groups[g].panicking = false
		return false
	}
	if count(primaries, (*member).healthy)+count(backups, (*member).healthy) == 0 {
		presumeUp(primaries)
		presumeUp(backups)
	}
	healthy := count(primaries, (*member).healthy)
	known := count(primaries, (*member).healthKnown)
	onBackups := healthy == 0 && count(backups, (*member).healthy) > 0
	panicking := !onBackups && healthy*100 < known*p.config.PanicThreshold
	m.setPanicLocked(p, g, panicking, healthy, known)

	candidates := primaries
	if onBackups {
		candidates = backups
	}
	for _, mem := range candidates {
		mem.selectedIn[g] = mem.healthy() || panicking && mem.healthKnown()
		alreadyServing = alreadyServing || mem.selectedIn[g] && mem.state == Serving
	}
	return alreadyServing
}

// presumeUp lets members serve before their first check.
func presumeUp(members []*member) {
	for _, mem := range members {
		if mem.checks.state == pending {
			mem.checks.state = presumedUp
		}
	}
}

func (mem *member) serve(alreadyServing bool, now time.Time) {
	if mem.state != Serving {
		starting := mem.initial && mem.stoppedAt.IsZero()
		mem.state, mem.deadline, mem.slowStartAt = Serving, time.Time{}, time.Time{}
		mem.load.Failures.Store(0)
		if alreadyServing && mem.healthy() && !starting {
			mem.slowStartAt = now
		}
	}
	mem.weightPercent = 100
	if elapsed := now.Sub(mem.slowStartAt); !mem.slowStartAt.IsZero() && elapsed < mem.pool.config.SlowStart {
		mem.weightPercent = min(100, 10+10*int(elapsed/mem.pool.slowStartStep()))
	}
	if mem.weightPercent == 100 {
		mem.slowStartAt = time.Time{}
	}
}

func (p *pool) slowStartStep() time.Duration { return max(p.config.SlowStart/slowStartSteps, 1) }

// stopServingLocked keeps new flows from mem. Whatever the cause, its flows have
// drain_timeout from the moment it stopped serving, and never get more.
func (m *Manager) stopServingLocked(mem *member, now time.Time) {
	if mem.deadline.IsZero() {
		mem.stoppedAt = now
	}
	mem.deadline = earliest(mem.deadline, mem.stoppedAt.Add(mem.pool.config.DrainTimeout))
	if drain := m.drains.covering(mem); drain != nil {
		mem.deadline = earliest(mem.deadline, drain.Deadline)
	}
	mem.weightPercent, mem.slowStartAt = 0, time.Time{}
	switch {
	case mem.dead() || !now.Before(mem.deadline):
		if mem.state != Ended {
			m.logResetLocked(mem)
		}
		mem.state = Ended
	case mem.healthKnown() && !mem.healthy():
		mem.state = Failing
	default:
		mem.state = Draining
	}
}

// nextChange is when time alone next changes mem, or zero.
func (mem *member) nextChange(now time.Time) time.Time {
	var at time.Time
	if !mem.slowStartAt.IsZero() {
		step := mem.pool.slowStartStep()
		// Members whose steps are close share one rebuild of the table.
		at = now.Add(max(step-now.Sub(mem.slowStartAt)%step, step/4))
	}
	if mem.deadline.After(now) {
		at = mem.deadline
	}
	if mem.ejection.until.After(now) {
		at = earliest(at, mem.ejection.until)
	}
	return at
}

func (m *Manager) setPanicLocked(p *pool, g int, panicking bool, healthy, known int) {
	if p.groups[g].panicking == panicking {
		return
	}
	p.groups[g].panicking = panicking
	level, message := zap.InfoLevel, "pool heeds health again"
	if panicking {
		level, message = zap.WarnLevel, "pool in panic: too few backends are healthy, so all get traffic"
	}
	m.events.write(level, message, zap.String("pool", p.config.Name),
		zap.String("family", groupNames[g]), zap.Int("healthy", healthy), zap.Int("of", known))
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
