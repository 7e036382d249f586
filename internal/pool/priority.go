package pool

import (
	"math"
)

// rank orders members: by their source's priority, and then by their SRV record's. The lowest that
// has a healthy member serves. Those of a pool's top rank are its primaries, and the rest are backups.
type rank int64

const noRank rank = math.MaxInt64

func rankOf(priority, srvPriority int) rank { return rank(priority)<<16 | rank(srvPriority) }

func (mem *member) backup() bool { return mem.rank > mem.pool.topRank }

// rankLocked sets the members' ranks, and notes which are held. An address without an SRV record
// ranks with the best records of its priority.
func (m *Manager) rankLocked(p *pool) {
	best := map[int]int{}
	for _, mem := range p.members {
		if e := &mem.entry; e.fromSRV && !mem.removed {
			if known, found := best[e.Priority]; !found || e.srvPriority < known {
				best[e.Priority] = e.srvPriority
			}
		}
	}
	p.topRank, p.lastRank = noRank, 0
	for _, s := range p.sources {
		t := rankOf(s.Priority, best[s.Priority])
		p.topRank, p.lastRank = min(p.topRank, t), max(p.lastRank, t)
	}
	for _, mem := range p.members {
		mem.rank = rankOf(mem.entry.Priority, best[mem.entry.Priority])
		if mem.entry.fromSRV {
			mem.rank = rankOf(mem.entry.Priority, mem.entry.srvPriority)
		}
		p.lastRank = max(p.lastRank, mem.rank)
		m.readHoldLocked(mem)
	}
}

func bestRank(members []*member, test func(*member) bool) rank {
	best := noRank
	for _, mem := range members {
		if mem.rank < best && test(mem) {
			best = mem.rank
		}
	}
	return best
}

// servingRank returns the rank that should serve, or noRank if no candidate is healthy. A backup
// does not begin while a better rank may yet turn out well, if going back would do harm.
func (p *pool) servingRank(candidates []*member) rank {
	healthy := bestRank(candidates, (*member).healthy)
	begun := bestRank(candidates, func(mem *member) bool { return mem.state == Serving && mem.healthy() }) == healthy
	cautious, startsDown := !p.config.Failback, p.config.Health.StartsDown()
	if !startsDown && (healthy == noRank || cautious && !begun) {
		for _, mem := range candidates {
			if mem.checks.state == pending && mem.rank < healthy {
				mem.checks.state = presumedUp
			}
		}
		healthy = bestRank(candidates, (*member).healthy)
	}
	if begun || healthy == noRank {
		return healthy
	}
	for _, s := range p.sources {
		if s.resolving() && len(s.records) == 0 && rankOf(s.Priority, math.MaxUint16) < healthy && (cautious || startsDown && s.name.initial) {
			return noRank
		}
	}
	if bestRank(candidates, func(mem *member) bool {
		return cautious && mem.spared || !mem.healthKnown() && (cautious || mem.initial)
	}) < healthy {
		return noRank
	}
	return healthy
}
