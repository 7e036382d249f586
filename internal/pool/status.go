package pool

import (
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// Status describes every pool. If fill is not nil, it is called to complete each backend.
// It runs under the lock, so it must not call the manager.
func (m *Manager) Status(fill func(id uint32, b *admin.Backend)) []admin.Pool {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	pools := make([]admin.Pool, 0, len(m.pools))
	for _, name := range slices.Sorted(maps.Keys(m.pools)) {
		p := m.pools[name]
		if p.removed && len(p.members) == 0 {
			continue
		}
		pools = append(pools, m.describePoolLocked(p, fill, now))
	}
	return pools
}

// Describe is Status for one pool, without its traffic counters.
func (m *Manager) Describe(pool string) (status admin.Pool) {
	m.withLock(func(now time.Time) {
		if p := m.pools[pool]; p != nil {
			status = m.describePoolLocked(p, nil, now)
		}
	})
	return status
}

func (m *Manager) describePoolLocked(p *pool, fill func(uint32, *admin.Backend), now time.Time) admin.Pool {
	m.refreshLocked(p)
	edits := map[string]string{}
	for backend, edit := range p.edits {
		edits[backend] = edit.Effect()
	}
	return admin.Pool{
		Name:       p.config.Name,
		Policy:     string(p.config.Policy),
		Panic:      slices.ContainsFunc(p.groups[:], func(g group) bool { return g.panicking }),
		Unresolved: m.unresolvedLocked(p),
		Edits:      edits,
		Backends:   m.describeLocked(p.members, fill, now),
	}
}

// Members describes the addresses that Drain would act on, without their traffic counters.
func (m *Manager) Members(pool, backend string) ([]admin.Backend, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, err := m.matchLocked(pool, backend)
	if err != nil {
		return nil, err
	}
	return m.describeLocked(found.members, nil, time.Now()), nil
}

func (m *Manager) describeLocked(members []*member, fill func(uint32, *admin.Backend), now time.Time) []admin.Backend {
	members = slices.SortedFunc(slices.Values(members), func(a, b *member) int { return a.key.Compare(b.key) })
	backends := make([]admin.Backend, len(members))
	for i, mem := range members {
		m.updateStatusLocked(mem, now)
		backends[i] = m.describeMemberLocked(mem, now)
		if fill != nil {
			fill(mem.id, &backends[i])
		}
	}
	return backends
}

func (m *Manager) describeMemberLocked(mem *member, now time.Time) admin.Backend {
	b := admin.Backend{
		Name:            mem.entry.Name,
		Address:         mem.address,
		State:           mem.status,
		DrainReason:     m.drainCauseLocked(mem),
		Weight:          mem.entry.Weight,
		EffectiveWeight: float64(mem.entry.Weight*mem.weightPercent) / 100,
		Overruled:       mem.consensus.overruleReason(),
		Backup:          mem.backup() || mem.entry.Priority == 1 && mem.pool.topRank == mem.pool.lastRank,
		Priority:        mem.entry.Priority,
		SRVPriority:     mem.entry.srvPriority,
		MaxRate:         mem.entry.MaxRequestsPerSecond,
		Held:            mem.held,
		Edited:          mem.edit().Effect(),
		OpenFlows:       int(mem.openFlows()),
		Transitions:     slices.Clone(mem.transitions),
		DowntimeSeconds: uint64(mem.downtimeAt(now) / time.Second),
	}
	if b.DrainReason != "" || b.OpenFlows > 0 && !mem.deadline.IsZero() {
		b.DrainDeadline = new(mem.deadline)
	}
	if mem.status == statusEjected {
		b.EjectedUntil = new(mem.ejection.until)
	}
	if last := mem.checks.last; last != nil {
		b.LastCheck = &admin.HealthCheck{
			At: last.At, OK: last.Outcome == health.Passed, Reason: last.Reason, DurationSeconds: last.Latency.Seconds(),
		}
	}
	return b
}

// downtimeAt does not count the wait for a first check, though that shows as down.
func (mem *member) downtimeAt(now time.Time) time.Duration {
	if len(mem.transitions) > 0 {
		if last := mem.transitions[len(mem.transitions)-1]; last.State == statusEjected || last.State == statusDown && last.Reason != reasonPending {
			return mem.downtime + max(now.Sub(last.At), 0)
		}
	}
	return mem.downtime
}

func (mem *member) edit() config.Edit {
	if edit, found := mem.pool.edits[mem.address]; found {
		return edit
	}
	return mem.pool.edits[mem.entry.source]
}

func (m *Manager) unresolvedLocked(p *pool) map[string]string {
	problems := map[string]string{}
	for _, s := range p.sources {
		switch {
		case s.resolving():
			problems[s.Host] = "waiting for the first answer"
		case s.problem != "":
			problems[s.Host] = s.problem
		case s.Host != "" && p.outOfIDs:
			problems[s.Host] = "addresses may be left out: " + m.noRoomReason()
		}
	}
	return problems
}
