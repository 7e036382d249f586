package pool

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// Failed client connections only make a member a suspect, since anybody can cause them. It
// is ejected only if fwd's own probes then fail too. These constants limit how many probes
// a flood can provoke.
const (
	confirmProbes  = 2
	confirmTimeout = time.Second
	confirmPause   = time.Second // for one member, between confirmations
	maxConfirming  = 32          // at once, and started in one poll
)

// ejection is a member's state under passive detection.
type ejection struct {
	until   time.Time // zero unless ejected
	endedAt time.Time
	level   int // how often the next ejection's length is doubled
	reason  string

	suspected     bool
	failsProbes   bool               // its last confirmation failed. It is probed until one passes, even without traffic.
	cancelConfirm context.CancelFunc // ends the latest confirmation
	confirmedAt   time.Time          // when the last confirmation of clients' failures ended
	probedAt      time.Time          // when the last of any kind did
	limitLogged   bool               // max_ejected_percent prevented its ejection, and that was logged
}

func (e *ejection) active() bool { return !e.until.IsZero() }

func (e *ejection) begin(settings *config.Passive, now time.Time) time.Duration {
	// Each max_ejection_time without an ejection undoes one doubling.
	if e.level > 0 {
		e.level -= int(min(now.Sub(e.endedAt)/settings.MaxEjectionTime, time.Duration(e.level)))
	}
	length, doublings := settings.EjectionTime, 0
	for ; doublings < e.level && length < settings.MaxEjectionTime; doublings++ {
		length *= 2
	}
	length = min(length, settings.MaxEjectionTime)
	e.until, e.level = now.Add(length), doublings+1
	return length
}

func (e *ejection) expire(settings *config.Passive, now time.Time) {
	e.failsProbes = e.failsProbes && settings != nil
	if e.active() && (!now.Before(e.until) || settings == nil) {
		e.end("the ejection is over", earliest(e.until, now))
	}
}

func (e *ejection) end(reason string, now time.Time) {
	e.until, e.endedAt, e.reason = time.Time{}, now, reason
}

// suspects are the members that wait for confirmation, oldest first.
type suspects struct {
	queue      []*member
	confirming int
}

func (m *Manager) findSuspectsLocked(p *pool, now time.Time) {
	if p.config.Passive == nil {
		return
	}
	for _, mem := range p.members {
		e := &mem.ejection
		due := mem.failsClients() && now.Sub(e.confirmedAt) >= confirmPause || e.failsProbes && now.Sub(e.probedAt) >= confirmPause
		if due && mem.ejectable() && !e.suspected && m.knownToWorkersLocked(mem) {
			e.suspected = true
			m.suspects.queue = append(m.suspects.queue, mem)
		}
	}
}

func (mem *member) failsClients() bool {
	passive := mem.pool.config.Passive
	return passive != nil && int(mem.load.Failures.Load()) >= passive.Failures
}

func (mem *member) ejectable() bool {
	return mem.pool.config.Passive != nil && mem.state == Serving && mem.healthyLocally()
}

func (m *Manager) confirmSuspectsLocked() {
	s := &m.suspects
	for len(s.queue) > 0 && s.confirming < maxConfirming {
		mem := s.queue[0]
		s.queue = s.queue[1:]
		mem.ejection.suspected = mem.ejectable()
		if mem.ejection.suspected {
			s.confirming++
			ctx, cancelConfirm := context.WithCancel(m.ctx)
			mem.ejection.cancelConfirm = cancelConfirm
			go m.confirm(ctx, mem, m.confirmationLocked(mem))
		}
	}
}

func (m *Manager) confirm(ctx context.Context, mem *member, probe health.Probe) {
	var result health.Result
	failed := true
	for i := 0; i < confirmProbes && failed; i++ {
		result = health.Run(ctx, confirmTimeout, probe)
		failed = result.Outcome == health.Answered || result.Outcome == health.Silent
	}
	m.withLock(func(now time.Time) {
		mem.ejection.cancelConfirm()
		m.suspects.confirming--
		mem.ejection.suspected, mem.ejection.probedAt, mem.ejection.failsProbes = false, now, failed
		if failed && !mem.failsClients() {
			return
		}
		mem.ejection.confirmedAt = now
		failures := mem.load.Failures.Swap(0)
		if !failed {
			mem.ejection.limitLogged = false
		} else if mem.ejectable() {
			m.ejectLocked(mem, fmt.Sprintf("%d client connections failed in a row, then %d probes: %s", failures, confirmProbes, result.Reason), now)
		}
	})
}

// Eject takes a member out because of its own responses to requests, which need no probe
// to confirm them. The pool's passive settings decide for how long, and whether enough
// other members are left. It is safe for concurrent use.
func (m *Manager) Eject(target *Member, evidence string) {
	m.withLock(func(now time.Time) {
		mem := m.runningLocked(target.Pool, netip.AddrPortFrom(target.Addr, target.Port))
		if mem != nil && mem.load == target.Load && mem.ejectable() {
			m.ejectLocked(mem, evidence, now)
		}
	})
}

func (m *Manager) ejectLocked(mem *member, evidence string, now time.Time) {
	p, e := mem.pool, &mem.ejection
	tier := slices.DeleteFunc(slices.Clone(p.members), func(other *member) bool {
		return other.family() != mem.family() || other.entry.Backup != mem.entry.Backup || m.drainCauseLocked(other) != ""
	})
	if ejected, limit := ejectedAmong(tier, p.config.Passive); len(ejected) >= limit {
		if !e.limitLogged {
			m.events.write(zap.WarnLevel, "backend fails but is not ejected: too few others would be left",
				zap.String("pool", p.config.Name), zap.String("backend", mem.address), zap.String("reason", evidence))
		}
		e.limitLogged = true
		return
	}
	length := e.begin(p.config.Passive, now)
	e.limitLogged, e.reason = false, fmt.Sprintf("ejected for %s: %s", length, evidence)
	m.markDirtyLocked(p)
}

// ejectedAmong returns the members that pass their checks but are ejected, and the limit
// on their number. A tier is the primaries, or the backups, of one address family.
func ejectedAmong(tier []*member, settings *config.Passive) (ejected []*member, limit int) {
	passing := 0
	for _, mem := range tier {
		if mem.checks.passing() {
			passing++
			if mem.ejection.active() {
				ejected = append(ejected, mem)
			}
		}
	}
	if passing == 0 || settings == nil {
		return ejected, 0
	}
	return ejected, min(max(passing*settings.MaxEjectedPercent/100, 1), passing-1)
}

// limitEjections ends the ejections that exceed the limit, which falls when other backends
// go.
func limitEjections(tier []*member, settings *config.Passive, now time.Time) {
	if ejected, limit := ejectedAmong(tier, settings); len(ejected) > limit {
		slices.SortFunc(ejected, func(a, b *member) int { return b.ejection.until.Compare(a.ejection.until) })
		for _, mem := range ejected[limit:] {
			mem.ejection.end("the ejection ended early: too few other backends are left", now)
		}
	}
}
