package pool

import (
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// clients is a member's part in its pool's persistence.
type clients struct {
	home      *balance.Home // nil without persistence
	requests  balance.Requests
	lingering map[int][]netip.Addr // those whose requests an earlier process has, by PID
	closedIn  uint64               // see closeHomeLocked
}

// keepsClients reports whether mem serves, or drains and is neither down nor ejected. Where there
// must be one writer, one that another rank has replaced gets nothing more.
func (mem *member) keepsClients() bool {
	replaced := mem.held || mem.standby && !mem.pool.config.Failback
	return mem.state == Serving || mem.state == Draining && !replaced && mem.clients.closedIn == 0 && (mem.healthy() || !mem.healthKnown())
}

func (p *pool) updateHomes() {
	for _, mem := range p.members {
		mem.updateHome()
	}
}

func (mem *member) updateHome() {
	c := &mem.clients
	if !mem.removed {
		c.closedIn = 0
	}
	if next := mem.pool.affinity.Home(c.home, mem.keepsClients()); next != c.home {
		c.home = next
		c.requests.SetHome(next)
	}
}

// draining lists the members of group g that keep their clients, but are not among its choices.
func (p *pool) draining(g int, choices []balance.Choice) (draining []balance.Choice) {
	if p.affinity == nil {
		return nil
	}
	chosen := make(map[uint32]bool, len(choices))
	for _, c := range choices {
		chosen[c.ID] = true
	}
	for _, mem := range p.members {
		if mem.in(g) && mem.clients.home.Open() && !chosen[mem.id] {
			draining = append(draining, mem.choice())
		}
	}
	return draining
}

// closeHomeLocked is for a removed member without flows. It reports whether persistence can no longer
// lead a worker there. Until then one may be opening a flow for a client whose last has just ended.
func (m *Manager) closeHomeLocked(mem *member) (closed bool) {
	if mem.published.Home.Open() && mem.clients.closedIn == 0 {
		mem.clients.closedIn = m.view.generation + 1
		m.markDirtyLocked(mem.pool)
	}
	return mem.clients.closedIn <= m.adopted
}

// setLingeringClients has the requests that an earlier process still carries count as open flows.
func (mem *member) setLingeringClients(pid int, open []netip.Addr) {
	c := &mem.clients
	var counted []netip.Addr
	if len(open) > 0 {
		mem.updateHome() // the first report may precede the first view
	}
	before := map[netip.Addr]bool{}
	for _, client := range c.lingering[pid] {
		before[client] = true
	}
	for _, client := range open {
		if before[client] || c.requests.Begin(client) {
			counted = append(counted, client)
		}
		delete(before, client)
	}
	for client := range before {
		c.requests.End(client)
	}
	delete(c.lingering, pid)
	if len(counted) > 0 {
		if c.lingering == nil {
			c.lingering = map[int][]netip.Addr{}
		}
		c.lingering[pid] = slices.Clip(counted)
	}
}

func (p *pool) homes() balance.Homes {
	homes := balance.Homes{}
	for _, mem := range p.members {
		if mem.clients.home.Open() {
			homes[mem.id] = mem.clients.home
		}
	}
	return homes
}

// holdAnewTime is how long after a reload the workers may need to hold all open flows in a new table.
const holdAnewTime = 30 * time.Second

// preparedAffinity is a pool's next Affinity. If that has a new table, the running one is copied.
type preparedAffinity struct {
	next, running *balance.Affinity
	homes         balance.Homes // in next
}

func (m *Manager) prepareAffinity(settings config.Pool) (a preparedAffinity) {
	if settings.Persistence == nil {
		return a
	}
	m.withLock(func(time.Time) {
		if p := m.pools[settings.Name]; p != nil && p.affinity != nil {
			a.running, a.homes = p.affinity, p.homes()
		}
	})
	if kept := a.running.Under(*settings.Persistence); kept != nil {
		return preparedAffinity{next: kept}
	}
	a.next = balance.NewAffinity(*settings.Persistence)
	if a.running != nil {
		for id, home := range a.homes {
			a.homes[id] = a.next.Home(home, true)
		}
		a.next.SetSecret(a.running.Secret())
		a.running.ChangeAll()
		a.copy(AllChanges)
		a.copy(AllChanges) // leaves little for the control goroutine
	}
	return a
}

func (a *preparedAffinity) copy(limit ChangeLimit) {
	now := balance.Now()
	for c := range a.running.Changes(a.homes, int(limit)) {
		if c.Open {
			c.UsedAt += holdAnewTime
		}
		a.homes[c.Backend].Adopt(c, now)
	}
}

// finish returns the next Affinity, with the latest changes.
func (a *preparedAffinity) finish() *balance.Affinity {
	if a.running != nil {
		a.copy(FewChanges)
	}
	return a.next
}
