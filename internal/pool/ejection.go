package pool

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

// keptLife is for how long a member that only the limit has kept in still counts as failing.
const keptLife = 10 * time.Second

// ejection is a member's state under passive detection.
type ejection struct {
	until   time.Time // zero unless ejected
	endedAt time.Time
	level   int // how often the next ejection's length is doubled
	reason  string
	// replaced is set while its whole rank is ejected. It then returns only once it passes a probe, since
	// its return takes all clients from the backups.
	replaced bool

	suspected     bool
	failsProbes   bool               // its last confirmation failed. It is probed until one passes, even without traffic.
	cancelConfirm context.CancelFunc // ends the latest confirmation
	confirmedAt   time.Time          // when the last confirmation of clients' failures ended
	probedAt      time.Time          // when the last of any kind did
	keptAt        time.Time          // when the limit last prevented its ejection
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
	switch {
	case !e.active(), now.Before(e.until) && settings != nil:
	case e.replaced && e.failsProbes:
		e.until = now.Add(confirmPause)
	default:
		e.end("the ejection is over", earliest(e.until, now))
	}
}

func (e *ejection) end(reason string, now time.Time) {
	e.until, e.endedAt, e.reason, e.replaced = time.Time{}, now, reason, false
}

// Eject takes a member out because of its own responses to requests, which need no probe
// to confirm them. The pool's passive settings decide for how long, and whether enough
// other members are left. It is safe for concurrent use.
func (m *Manager) Eject(target *Member, evidence string) {
	m.withLock(func(now time.Time) {
		mem := m.runningLocked(target.Pool, netip.AddrPortFrom(target.Addr, target.Port))
		if mem != nil && mem.load == target.Load && mem.ejectable() {
			m.ejectLocked(mem, evidence, false, now)
		}
	})
}

func (m *Manager) ejectLocked(mem *member, evidence string, probed bool, now time.Time) {
	p, candidates := mem.pool, m.candidatesLocked(mem.pool)
	peers := passingByRank(candidates[mem.family()])[mem.rank]
	others := slices.DeleteFunc(slices.Clone(peers), (*member).ejected)
	allFail := !slices.ContainsFunc(others, func(other *member) bool { return other != mem && now.Sub(other.ejection.keptAt) > keptLife })
	replaceable := allFail && mem.rank < p.lastHealthyRank(candidates, mem.family())
	switch {
	case replaceable && probed:
		for _, failing := range others {
			failing.ejection.failsProbes = true // until one shows otherwise
		}
	case len(peers)-len(others) < ejectionLimit(len(peers), p.config.Passive):
		others = []*member{mem}
	case replaceable: // a client can ask for a page that fails, so only a probe may call in the backups
		mem.load.Failures.Store(uint32(p.config.Passive.Failures))
		return
	default:
		if mem.ejection.keptAt.IsZero() {
			m.events.write(zap.WarnLevel, "backend fails but is not ejected: too few others would be left",
				zap.String("pool", p.config.Name), zap.String("backend", mem.address), zap.String("reason", evidence))
		}
		mem.ejection.keptAt, mem.ejection.reason = now, evidence
		return
	}
	mem.ejection.reason = evidence
	for _, failing := range others {
		e := &failing.ejection
		e.keptAt, e.reason = time.Time{}, fmt.Sprintf("ejected for %s: %s", e.begin(p.config.Passive, now), e.reason)
	}
	m.markDirtyLocked(p)
}

func (mem *member) ejected() bool { return mem.ejection.active() }

func passingByRank(candidates []*member) map[rank][]*member {
	ranks := map[rank][]*member{}
	for _, mem := range candidates {
		if mem.checks.passing() {
			ranks[mem.rank] = append(ranks[mem.rank], mem)
		}
	}
	return ranks
}

// lastHealthyRank returns the last rank that could take a family's clients. All of a better one may be ejected.
func (p *pool) lastHealthyRank(candidates [groupCount][]*member, family int) (last rank) {
	if !p.groups[family].active {
		family = bothFamilies
	}
	for _, mem := range candidates[family] {
		if mem.healthyLocally() {
			last = max(last, mem.rank)
		}
	}
	return last
}

// ejectionLimit is how many of a rank's members that pass their checks may be ejected, unless a later rank replaces it.
func ejectionLimit(passing int, settings *config.Passive) int {
	if passing == 0 || settings == nil {
		return 0
	}
	return min(max(passing*settings.MaxEjectedPercent/100, 1), passing-1)
}

// reviewEjectionsLocked ends the ejections that are over, and those that exceed the limit, which
// falls when other backends go. Each rank of each address family has its own limit.
func (m *Manager) reviewEjectionsLocked(p *pool, candidates [groupCount][]*member, now time.Time) {
	anyEjected := false
	for _, mem := range p.members {
		mem.ejection.replaced, anyEjected = false, anyEjected || mem.ejected()
	}
	var ranks [][]*member
	for f := 0; f < bothFamilies && anyEjected; f++ {
		last := p.lastHealthyRank(candidates, f)
		for t, peers := range passingByRank(candidates[f]) {
			ranks = append(ranks, peers)
			if t < last && p.config.Passive != nil && count(peers, (*member).ejected) == len(peers) {
				for _, mem := range peers {
					mem.ejection.replaced = true
				}
			}
		}
	}
	for _, mem := range p.members {
		// One that is held shows as ejected for as long as it fails, so that the operator does not enable it.
		mem.ejection.replaced = mem.ejection.replaced || mem.held && mem.ejected() && !mem.removed
		mem.ejection.expire(p.config.Passive, now)
	}
	for _, peers := range ranks {
		ejected := slices.DeleteFunc(slices.Clone(peers), func(mem *member) bool { return !mem.ejected() })
		limit := ejectionLimit(len(peers), p.config.Passive)
		if len(ejected) <= limit || len(ejected) == len(peers) && ejected[0].ejection.replaced {
			continue
		}
		slices.SortFunc(ejected, func(a, b *member) int { return b.ejection.until.Compare(a.ejection.until) })
		for _, mem := range ejected[limit:] {
			mem.ejection.end("the ejection ended early: too few other backends are left", now)
		}
	}
}
