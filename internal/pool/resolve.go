package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	maxLookups    = 128 // names being looked up at once
	lookupTimeout = 10 * time.Second
	// emptyRetry is how soon a name that has no address yet is tried again.
	emptyRetry = 2 * time.Second
)

// nameTable holds the DNS names in the file. Pools share it, so a name that moves to
// another pool need not be resolved again first.
type nameTable struct {
	byHost map[string]*dnsName
	slots  chan struct{} // limits concurrent lookups
	// inherited holds an earlier process's last good answers, until the first Apply.
	inherited map[string][2][]netip.Addr
}

type dnsName struct {
	host            string
	pools           []*pool
	initial         bool // in the first configuration
	stop            context.CancelFunc
	intervalChanged chan struct{}

	tried   bool
	addrs   [2][]netip.Addr // the last good set of each family, sorted
	problem string          // with the latest lookup
}

// answer is the result of looking up one address family. An empty answer is not an error.
type answer struct {
	addrs    []netip.Addr
	unusable []netip.Addr
	err      error
}

// eachAddress visits the addresses that entries yield. Literal ones go first, because their
// settings win over those of a name that resolves to the same address.
func (n *nameTable) eachAddress(entries []entry, visit func(entry, netip.Addr)) {
	for _, e := range entries {
		if e.Host == "" {
			visit(e, e.Addr)
		}
	}
	for _, e := range entries {
		if known := n.byHost[e.Host]; known != nil {
			for _, addr := range slices.Concat(known.addrs[:]...) {
				visit(e, addr)
			}
		}
	}
}

// watchNamesLocked starts and stops lookups to match the pools' entries.
func (m *Manager) watchNamesLocked() {
	for _, n := range m.names.byHost {
		n.pools = nil
	}
	for _, p := range m.pools {
		for _, e := range p.entries {
			if e.Host == "" {
				continue
			}
			n := m.names.byHost[e.Host]
			if n == nil {
				ctx, stop := context.WithCancel(m.ctx)
				n = &dnsName{host: e.Host, initial: !m.applied, stop: stop, intervalChanged: make(chan struct{}, 1), addrs: m.names.inherited[e.Host]}
				m.names.byHost[e.Host] = n
				go m.resolveUntilStopped(ctx, n)
			}
			if len(n.pools) == 0 || n.pools[len(n.pools)-1] != p {
				n.pools = append(n.pools, p)
			}
		}
	}
	for host, n := range m.names.byHost {
		if len(n.pools) == 0 {
			n.stop()
			delete(m.names.byHost, host)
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
			answers := m.lookUp(ctx, n.host)
			last = time.Now()
			m.withLock(func(time.Time) {
				if ctx.Err() == nil {
					m.applyAnswersLocked(n, answers)
				}
			})
		}
	}
}

func (n *dnsName) interval() time.Duration {
	var shortest time.Duration
	if len(n.addrs[0])+len(n.addrs[1]) == 0 {
		shortest = emptyRetry
	}
	for _, p := range n.pools {
		shortest = min(cmp.Or(shortest, p.config.ResolveInterval), p.config.ResolveInterval)
	}
	return shortest
}

func (m *Manager) lookUp(ctx context.Context, host string) (answers [2]answer) {
	select {
	case m.names.slots <- struct{}{}:
		defer func() { <-m.names.slots }()
	case <-ctx.Done():
		return answers
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	// The families are looked up separately, so that one's failure does not hide the
	// other's answer.
	return [2]answer(concurrent.Map([]string{"ip4", "ip6"}, func(network string) answer {
		return newAnswer(m.options.resolver.LookupNetIP(ctx, network, host))
	}))
}

func newAnswer(addrs []netip.Addr, err error) answer {
	var a answer
	if failed, ok := errors.AsType[*net.DNSError](err); ok {
		if !failed.IsNotFound {
			a.err = errors.New(failed.Err)
		}
	} else if _, otherFamilyOnly := errors.AsType[*net.AddrError](err); !otherFamilyOnly {
		a.err = err
	}
	for _, addr := range addrs {
		addr = addr.Unmap()
		if addr.IsGlobalUnicast() && addr.Zone() == "" {
			a.addrs = append(a.addrs, addr)
		} else {
			a.unusable = append(a.unusable, addr)
		}
	}
	slices.SortFunc(a.addrs, netip.Addr.Compare)
	a.addrs = slices.Compact(a.addrs)
	return a
}

// update stores the answers, and reports whether n's addresses changed. A family whose
// lookup failed keeps its addresses, and so do both if neither has any.
func (n *dnsName) update(answers [2]answer) (changed bool) {
	found := len(answers[0].addrs)+len(answers[1].addrs) > 0
	n.problem = ""
	if !found {
		n.problem = "the name has no address"
	}
	for f, a := range answers {
		switch {
		case a.err != nil:
			n.problem = fmt.Sprintf("%s lookup: %v", [...]string{"A", "AAAA"}[f], a.err)
		case found:
			changed = changed || !slices.Equal(n.addrs[f], a.addrs)
			n.addrs[f] = a.addrs
		case len(a.unusable) > 0:
			n.problem = fmt.Sprintf("the name has only addresses that no backend can have, such as %s", slices.MinFunc(a.unusable, netip.Addr.Compare))
		}
	}
	return changed
}

func (m *Manager) applyAnswersLocked(n *dnsName, answers [2]answer) {
	first, hadProblem := !n.tried, n.problem != ""
	n.tried = true
	changed := n.update(answers)
	kept := zap.Int("addresses", len(n.addrs[0])+len(n.addrs[1]))
	switch {
	case n.problem != "" && !hadProblem:
		m.events.write(zap.WarnLevel, "cannot resolve a backend; keeping its last addresses",
			zap.String("name", n.host), kept, zap.String("reason", n.problem))
	case n.problem == "" && (hadProblem || changed && !first):
		m.events.write(zap.InfoLevel, "backend resolved", zap.String("name", n.host), kept)
	}
	if changed || first {
		for _, p := range n.pools {
			if first && n.initial {
				p.initialNames[n.host] = true
			}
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
	for _, n := range m.names.byHost {
		if n.initial && !n.tried {
			return
		}
	}
	close(m.resolved)
}
