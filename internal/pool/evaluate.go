package pool

import (
	"slices"
	"time"

	"go.uber.org/zap"
)

// BackendState says whether a member gets new flows, and what happens to those it has. The
// numbers are a stored format.
type BackendState uint8

// The states of a member.
const (
	Serving  BackendState = iota // may get new flows
	Draining                     // gets none; TCP and UDP flows go on
	Failing                      // gets none; TCP flows go on, UDP flows move at their next packet
	Ended                        // its flows are reset now
)

// slowStartSteps is the number of steps in which slow start raises a weight from 10% to
// 100%.
const slowStartSteps = 9

// evaluateLocked decides the state and weight of each of p's members. It sets p's timer
// for the next deadline, end of an ejection or step of a slow start.
func (m *Manager) evaluateLocked(p *pool, now time.Time) {
	if p.needsReconcile && !m.frozen {
		m.reconcileLocked(p)
	}
	p.activateGroups()
	m.rankLocked(p)
	m.holdReplacedLocked(p, func(*member) bool { return true }, func(mem *member) bool { return mem.joining })
	m.selectLocked(p, now)
	// A backup that has never passed a check has not taken over: both may be starting.
	hasPassed := func(mem *member) bool { return mem.checks.state == up || mem.healthCheck() == nil }
	if held := m.holdReplacedLocked(p, hasPassed, func(mem *member) bool { return !mem.removed || mem.stoppedAt.Equal(now) }); held {
		m.selectLocked(p, now)
	}
	var next time.Time
	for _, mem := range p.members {
		mem.joining = false
		m.updateStatusLocked(mem, now)
		next = earliest(next, mem.nextChange(now))
	}
	m.setTimerLocked(p, next)
}

// selectLocked decides which of p's members serve.
func (m *Manager) selectLocked(p *pool, now time.Time) {
	candidates := m.candidatesLocked(p)
	m.reviewEjectionsLocked(p, candidates, now)
	m.countVotesLocked(p, now)
	var alreadyServing [groupCount]bool
	for _, mem := range p.members {
		mem.selectedIn = [groupCount]bool{}
	}
	for g := range p.groups {
		alreadyServing[g] = m.selectMembersLocked(p, g, candidates[g])
	}
	p.hasDraining = false
	p.undecided = slices.ContainsFunc(candidates[bothFamilies], func(mem *member) bool { return mem.initial && !mem.healthKnown() })
	for _, mem := range p.members {
		mem.standby = false
		if f := mem.family(); mem.selectedIn[f] || mem.selectedIn[bothFamilies] {
			mem.serve(mem.selectedIn[f] && alreadyServing[f] || mem.selectedIn[bothFamilies] && alreadyServing[bothFamilies], now)
			continue
		}
		drained := m.drainCauseLocked(mem) != ""
		p.hasDraining, mem.standby = p.hasDraining || drained, !drained && (mem.backup() || mem.held)
		m.stopServingLocked(mem, now)
	}
}

// candidatesLocked lists the members that are neither drained nor held, by group.
func (m *Manager) candidatesLocked(p *pool) (candidates [groupCount][]*member) {
	for _, mem := range p.members {
		if m.drainCauseLocked(mem) == "" && !mem.held {
			candidates[mem.family()] = append(candidates[mem.family()], mem)
			candidates[bothFamilies] = append(candidates[bothFamilies], mem)
		}
	}
	return candidates
}

// selectMembersLocked marks the candidates that serve group g: the healthy ones of the best rank
// that has any. Below the panic threshold, unhealthy primaries serve too. It reports whether any
// selected member was serving already. If none was, slow start is skipped, since no other member
// could take the load.
func (m *Manager) selectMembersLocked(p *pool, g int, candidates []*member) (alreadyServing bool) {
	if !p.groups[g].active {
		p.groups[g].panicking = false
		return false
	}
	serving := p.servingRank(candidates)
	onBackups := serving != noRank && serving > p.topRank
	healthy := count(candidates, func(mem *member) bool { return !mem.backup() && mem.healthy() })
	known := count(candidates, func(mem *member) bool { return !mem.backup() && mem.healthKnown() })
	panicking := !onBackups && healthy*100 < known*p.config.PanicThreshold
	m.setPanicLocked(p, g, panicking, healthy, known)

	for _, mem := range candidates {
		if onBackups {
			mem.selectedIn[g] = mem.rank == serving && mem.healthy()
		} else if !mem.backup() {
			// A node that is cut off refuses no client: the next attempt may reach a peer.
			mem.selectedIn[g] = mem.healthy() || panicking && mem.healthKnown() || healthy == 0 && mem.spared
		}
		alreadyServing = alreadyServing || mem.selectedIn[g] && mem.state == Serving
	}
	return alreadyServing
}

// serve gives mem new flows. If it joins members that were serving already, it begins with
// a slow start.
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

// stopServingLocked keeps new flows from mem. Its flows may last for drain_timeout from the
// moment it stopped serving, but that time does not run while the fleet disputes its health, or
// while the first checks have yet to show whose restored flows are in the right place.
func (m *Manager) stopServingLocked(mem *member, now time.Time) {
	mem.weightPercent, mem.slowStartAt = 0, time.Time{}
	awaited := mem.pool.undecided && (mem.healthy() || !mem.healthKnown())
	if (mem.spared && !mem.healthy() || awaited) && !mem.held && m.drainCauseLocked(mem) == "" {
		mem.state, mem.stoppedAt, mem.deadline = Draining, now, time.Time{}
		if !mem.healthyLocally() && !awaited {
			mem.state = Failing
		}
		return
	}
	if mem.deadline.IsZero() {
		mem.stoppedAt = now
	}
	mem.deadline = earliest(mem.deadline, mem.stoppedAt.Add(mem.pool.config.DrainTimeout))
	if drain := m.drains.covering(mem); drain != nil {
		mem.deadline = earliest(mem.deadline, drain.Deadline)
	}
	if d, following := m.directions[mem]; following && m.drainCauseLocked(mem) != "" {
		mem.deadline = earliest(d.Deadline, never)
	}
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

// nextChange returns when mem must next be evaluated even if nothing happens, or the zero
// time.
func (mem *member) nextChange(now time.Time) time.Time {
	var at time.Time
	if !mem.slowStartAt.IsZero() {
		step := mem.pool.slowStartStep()
		// Waiting at least a quarter of a step lets members whose steps are close together
		// share one rebuild of the Maglev table.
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

// earliest returns the earlier of two times. The zero time means never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
