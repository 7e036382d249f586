package pool

import (
	"maps"
	"net/netip"
	"os"
	"slices"
	"time"
)

// After an upgrade the old process lingers while it has HTTP connections. It follows the
// Directions of the process that serves, which counts its Usage. Both are wire formats.

// never is the deadline of a member that only a lingering process's own file drains.
var never = time.Unix(1<<40, 0)

// Ref names a member to another process, whose IDs may differ.
type Ref struct {
	Pool    string         `json:"pool"`
	Address netip.AddrPort `json:"address"`
}

// Stamp says of which process and view Directions are.
type Stamp struct {
	PID        int    `json:"pid"`
	Generation uint64 `json:"generation"`
}

// Directions list every member of the process that serves.
type Directions struct {
	Stamp   Stamp       `json:"stamp"`
	Members []Direction `json:"members"`
}

// Direction says what becomes of a member's requests.
type Direction struct {
	Ref
	// Deadline is when they are aborted. If it is set, the member gets no new ones.
	Deadline time.Time `json:"deadline,omitzero"`
	Removed  bool      `json:"removed,omitempty"`
}

// Usage lists the members to which a process has requests or tunnels open, or may yet open one.
type Usage struct {
	Obeyed  Stamp         `json:"obeyed"`
	Members []MemberUsage `json:"members"`
}

// MemberUsage counts a member's open requests and tunnels.
type MemberUsage struct {
	Ref
	Open int32 `json:"open"`
	// Clients are theirs, in order, if the pool has persistence.
	Clients []netip.Addr `json:"clients,omitempty"`
}

// lingering is a Manager's part in all that.
type lingering struct {
	usage map[int]lingererUsage // in the process that serves, by PID

	directions map[*member]Direction // in one that lingers
	obeyed     Stamp
}

type lingererUsage struct {
	generation uint64 // of the latest view that the process has obeyed
	open       map[*member]int32
}

func (mem *member) ref() Ref { return Ref{mem.pool.config.Name, mem.key} }

// Directions returns what a lingering process must follow.
func (m *Manager) Directions() Directions {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := Directions{Stamp: Stamp{os.Getpid(), m.view.generation}}
	for _, p := range m.pools {
		m.refreshLocked(p)
		for _, mem := range p.members {
			d := Direction{Ref: mem.ref(), Removed: mem.removed}
			if mem.state == Ended {
				d.Deadline = mem.stoppedAt
			} else if m.drainCauseLocked(mem) != "" || mem.held {
				d.Deadline = mem.deadline
			}
			all.Members = append(all.Members, d)
		}
	}
	return all
}

// Follow has the directions stand in for this process's own drains and drain_timeout.
func (m *Manager) Follow(all Directions) {
	byRef := make(map[Ref]Direction, len(all.Members))
	for _, d := range all.Members {
		byRef[d.Ref] = d
	}
	m.withLock(func(now time.Time) {
		m.drains, m.directions, m.obeyed = nil, map[*member]Direction{}, all.Stamp
		for _, p := range m.pools {
			m.followLocked(p, byRef, now)
			m.markDirtyLocked(p)
		}
	})
}

func (m *Manager) followLocked(p *pool, byRef map[Ref]Direction, now time.Time) {
	for _, mem := range p.members {
		d, known := byRef[mem.ref()]
		if !known {
			d.Deadline = now
		}
		m.directions[mem] = d
	}
	if slices.ContainsFunc(p.members, func(mem *member) bool { return m.drainCauseLocked(mem) == "" }) {
		return
	}
	// This process does not know the backends that have replaced its own. So that a request that
	// comes late still finds one, they serve until new directions say that their time is over.
	for _, mem := range p.members {
		if d := m.directions[mem]; d.Removed && d.Deadline.After(now) && !mem.removed {
			m.directions[mem] = Direction{}
		}
	}
}

// Usage reports this process's own requests. Call it only once the HTTP tier has a view that
// is as new as the latest Follow.
func (m *Manager) Usage() Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	usage := Usage{Obeyed: m.obeyed}
	for _, name := range slices.Sorted(maps.Keys(m.pools)) {
		p := m.pools[name]
		for _, mem := range p.members {
			// Workers count their flows elsewhere, and those move to the successor.
			if open := mem.load.Tracked.Load(); open > 0 || p.config.Proxied() && !m.stoppedOnWorkersLocked(mem) {
				usage.Members = append(usage.Members, MemberUsage{mem.ref(), open, mem.clients.requests.Clients()})
			}
		}
	}
	return usage
}

// LingeringUsage returns the latest of SetUsage by PID, for a successor.
func (m *Manager) LingeringUsage() map[int]*Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := map[int]*Usage{}
	for pid, known := range m.usage {
		all[pid] = new(Usage)
		for mem, open := range known.open {
			all[pid].Members = append(all[pid].Members, MemberUsage{mem.ref(), open, mem.clients.lingering[pid]})
		}
	}
	return all
}

// SetUsage counts a lingering process's requests as open flows, also for max_connections and
// the policies. A nil usage says that the process has gone.
func (m *Manager) SetUsage(pid int, usage *Usage) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before, next := m.usage[pid], lingererUsage{open: map[*member]int32{}}
	delete(m.usage, pid)
	if usage != nil {
		if usage.Obeyed.PID == os.Getpid() {
			next.generation = usage.Obeyed.Generation
		}
		for _, used := range usage.Members {
			if mem := m.runningLocked(used.Pool, used.Address); mem != nil {
				next.open[mem] = used.Open
				mem.setLingeringClients(pid, used.Clients)
			}
		}
		m.usage[pid] = next
	}
	for mem, open := range next.open {
		mem.load.Active.Add(open - before.open[mem])
		delete(before.open, mem)
	}
	for mem, open := range before.open {
		mem.setLingeringClients(pid, nil)
		mem.load.Active.Add(-open)
	}
}

// stoppedEverywhereLocked reports whether neither the workers nor a lingering process can give
// mem another flow, and such a process has none left.
func (m *Manager) stoppedEverywhereLocked(mem *member) bool {
	for _, usage := range m.usage {
		open, listed := usage.open[mem]
		// A report is out of date if the member has served here since the directions that it obeys.
		unheard := mem.stoppedIn > max(usage.generation, mem.joinedIn)
		if open > 0 || (listed || unheard) && mem.state != Ended {
			return false
		}
	}
	return m.stoppedOnWorkersLocked(mem)
}
