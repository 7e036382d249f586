package pool

import (
	"context"
	"fmt"
	"time"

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
		if due && mem.examinable() && !e.suspected && m.knownToWorkersLocked(mem) {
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

func (mem *member) examinable() bool { return mem.ejectable() || mem.ejection.replaced }

func (m *Manager) confirmSuspectsLocked() {
	s := &m.suspects
	for len(s.queue) > 0 && s.confirming < maxConfirming {
		mem := s.queue[0]
		s.queue = s.queue[1:]
		mem.ejection.suspected = mem.examinable()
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
			mem.ejection.keptAt = time.Time{}
		} else if mem.ejectable() {
			m.ejectLocked(mem, fmt.Sprintf("%d client connections failed in a row, then %d probes: %s", failures, confirmProbes, result.Reason), true, now)
		}
	})
}
