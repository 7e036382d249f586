package pool

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/quiclb"
)

// View is an immutable copy of the state of all pools.
type View struct {
	// Members is indexed by ID and has nil gaps. An ID is stable for as long
	// as its pool has that address and port.
	Members []*Member
	// Pools has the pools of the file.
	Pools map[string]*Pickers

	generation uint64
}

// Pickers choose among a pool's serving members. One that no listener needs may be nil.
type Pickers struct {
	IPv4, IPv6 *balance.Picker
	// Tunnel chooses among both families.
	Tunnel *balance.Picker
}

// Member is one address of a pool. Views share a Member while it is unchanged.
type Member struct {
	ID      uint32
	Pool    string
	Name    string // as written in the file
	Address string // Addr and Port, as the status writes them
	Addr    netip.Addr
	Port    uint16        // 0: the port that the client asked for
	Load    *balance.Load // the same for the member's life
	State   BackendState
	// Home is nil without persistence. Requests is the same for the member's life.
	Home     *balance.Home
	Requests *balance.Requests
	// ServerID lets QUIC connections open flows to a member that no longer serves.
	ServerID quiclb.ServerID
}

// View returns the current state of the pools. If nothing has changed, it returns the
// previous View.
func (m *Manager) View() *View {
	m.mu.Lock()
	defer m.mu.Unlock()
	concurrent.Poll(m.changed)
	now := time.Now()
	next := viewBuilder{View: *m.view}
	next.generation++
	for _, released := range m.ids.quarantined {
		if released.absentIn == next.generation {
			next.setMember(released.id, nil)
		}
	}
	stale := slices.DeleteFunc(m.dirty, func(p *pool) bool {
		p.dirty = false
		return m.pools[p.config.Name] != p
	})
	for _, p := range stale {
		m.evaluateLocked(p, now)
		p.updateHomes()
		next.publishMembers(p)
	}
	m.rebuildPickersLocked(stale)
	for _, p := range stale {
		next.publishPickers(p)
		if p.removed && len(p.members) == 0 {
			delete(m.pools, p.config.Name)
		}
	}
	m.dirty = nil
	if next.membersCopied || next.poolsCopied {
		m.view = &next.View
	}
	return m.view
}

// Adopted tells the manager that every worker now uses this view or a later one.
func (m *Manager) Adopted(view *View) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if view.generation <= m.adopted {
		return
	}
	m.adopted = view.generation
	for _, mem := range view.Members {
		if mem != nil && mem.Load.Watched() {
			mem.Load.Flows() // updates Active with flows that workers counted separately under older views
		}
	}
	m.startPathChecksLocked()
	roomMade := m.ids.recycle(m.adopted)
	now := time.Now()
	for _, p := range m.pools {
		m.reapLocked(p, now)
		if p.outOfIDs && roomMade {
			p.needsReconcile = true
			m.markDirtyLocked(p)
		}
	}
}

// viewBuilder builds the next view. It shares the last view's members and pools until it
// first changes them.
type viewBuilder struct {
	View
	membersCopied, poolsCopied bool
}

func (b *viewBuilder) setMember(id uint32, published *Member) {
	if !b.membersCopied {
		b.Members, b.membersCopied = slices.Clone(b.Members), true
	}
	for len(b.Members) <= int(id) {
		b.Members = append(b.Members, nil)
	}
	b.Members[id] = published
}

func (b *viewBuilder) setPickers(name string, pickers *Pickers) {
	if !b.poolsCopied {
		b.Pools, b.poolsCopied = maps.Clone(b.Pools), true
	}
	if pickers == nil {
		delete(b.Pools, name)
	} else {
		b.Pools[name] = pickers
	}
}

func (b *viewBuilder) publishMembers(p *pool) {
	for _, mem := range p.members {
		if was := mem.published; was == nil {
			mem.joinedIn = b.generation
		} else if was.State == mem.state && was.Name == mem.entry.Name && was.ServerID == mem.entry.ServerID && was.Home == mem.clients.home {
			continue
		}
		mem.published = &Member{
			ID: mem.id, Pool: p.config.Name, Name: mem.entry.Name, Address: mem.address,
			Addr: mem.key.Addr(), Port: mem.key.Port(), Load: mem.load, State: mem.state,
			ServerID: mem.entry.ServerID, Home: mem.clients.home, Requests: &mem.clients.requests,
		}
		b.setMember(mem.id, mem.published)
		if mem.state == Serving {
			mem.stoppedIn = 0
		} else if mem.stoppedIn == 0 {
			mem.stoppedIn = b.generation
		}
	}
}

func (b *viewBuilder) publishPickers(p *pool) {
	was := b.Pools[p.config.Name]
	if p.removed {
		if was != nil {
			b.setPickers(p.config.Name, nil)
		}
		return
	}
	pickers := Pickers{IPv4: p.groups[ipv4].picker, IPv6: p.groups[ipv6].picker}
	if p.config.Tunnels != nil {
		pickers.Tunnel = p.groups[p.tunnelGroup()].picker
	}
	if was == nil || *was != pickers {
		b.setPickers(p.config.Name, &pickers)
	}
}
