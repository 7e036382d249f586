package pool

import (
	"cmp"
	"context"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/pool/lookup"
	"example.com/fwd/internal/sys/concurrent"
)

// emptyRetry is how soon a name that has no address yet is tried again.
const emptyRetry = 2 * time.Second

// nameTable holds the DNS names of the sources. Pools share it, so a name that moves to
// another pool need not be resolved again first.
type nameTable struct {
	byQuery map[lookup.Query]*dnsName
	// inherited holds an earlier process's last good sets, until the first Apply.
	inherited map[lookup.Query][]lookup.Record
}

type dnsName struct {
	query           lookup.Query
	users           []nameUser
	initial         bool // in the first configuration
	stop            context.CancelFunc
	intervalChanged chan struct{}

	tried     bool
	latest    lookup.Answer
	lastFound []lookup.Record // of the latest answer that some pool could use
}

type nameUser struct {
	pool   *pool
	source *source
}

// nameOfLocked returns a source's name, and starts its lookups if it is new.
func (m *Manager) nameOfLocked(s *source) *dnsName {
	n := m.names.byQuery[s.query()]
	if n == nil {
		ctx, stop := context.WithCancel(m.ctx)
		n = &dnsName{query: s.query(), initial: !m.applied, stop: stop, intervalChanged: make(chan struct{}, 1), lastFound: lookup.Sorted(m.names.inherited[inheritedAs(s.query())])}
		m.names.byQuery[n.query] = n
		go m.resolveUntilStopped(ctx, n)
	}
	return n
}

// watchNamesLocked tells each name its users, and stops the lookups of those that have none.
func (m *Manager) watchNamesLocked() {
	for _, n := range m.names.byQuery {
		n.users = nil
	}
	for _, p := range m.pools {
		for _, s := range p.sources {
			if s.name != nil {
				s.name.users = append(s.name.users, nameUser{p, s})
			}
		}
	}
	for query, n := range m.names.byQuery {
		if len(n.users) == 0 {
			n.stop()
			delete(m.names.byQuery, query)
		}
		concurrent.Notify(n.intervalChanged)
	}
}

func (m *Manager) resolveUntilStopped(ctx context.Context, n *dnsName) {
	var last time.Time
	for {
		var wait time.Duration
		m.withLock(func(now time.Time) { wait = last.Add(n.interval()).Sub(now) })
		select {
		case <-ctx.Done():
			return
		case <-n.intervalChanged:
		case <-time.After(wait):
			answer := m.options.resolver.Resolve(ctx, n.query)
			m.withLock(func(now time.Time) {
				if ctx.Err() == nil {
					m.applyAnswerLocked(n, answer, now.Sub(cmp.Or(last, now)))
				}
				last = now
			})
		}
	}
}

func (n *dnsName) interval() time.Duration {
	var shortest time.Duration
	for _, user := range n.users {
		interval := user.pool.config.ResolveInterval
		if len(user.source.records) == 0 {
			interval = min(interval, emptyRetry)
		}
		shortest = min(cmp.Or(shortest, interval), interval)
	}
	return shortest
}

func (m *Manager) applyAnswerLocked(n *dnsName, answer lookup.Answer, elapsed time.Duration) {
	first := !n.tried
	n.tried, n.latest = true, answer
	for _, user := range n.users {
		p, s := user.pool, user.source
		hadProblem := s.problem != ""
		changed := p.takeAnswer(s, answer, elapsed)
		fields := []zap.Field{zap.String("pool", p.config.Name), zap.String("name", s.Host), zap.Int("addresses", len(s.records))}
		switch {
		case s.problem != "" && !hadProblem:
			m.events.write(zap.WarnLevel, "cannot resolve a backend; keeping its last addresses", append(fields, zap.String("reason", s.problem))...)
		case s.problem == "" && (hadProblem || changed && !first):
			m.events.write(zap.InfoLevel, "backend resolved", fields...)
		}
		if changed {
			n.lastFound = answer.Records
		}
		if first && n.initial {
			p.initialSources[s.key] = true
		}
		if changed || first {
			p.needsReconcile = true
			m.markDirtyLocked(p)
		}
	}
	m.checkResolvedLocked()
}

// checkResolvedLocked closes Resolved once every name of the first configuration has been
// tried.
func (m *Manager) checkResolvedLocked() {
	if concurrent.Poll(m.resolved) {
		return
	}
	for _, n := range m.names.byQuery {
		if n.initial && !n.tried {
			return
		}
	}
	close(m.resolved)
}
