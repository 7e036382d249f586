package pool

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/pool/lookup"
	"example.com/fwd/internal/wire/quiclb"
)

// Saved lists the members and their IDs, for a later process. It is a stored format.
type Saved struct {
	Pools []savedPool `json:"pools"`
	// Drains is set only by the first release. Later ones pass on their store of orders.
	Drains []orders.ReleasedDrain `json:"drains,omitempty"`
	// PeerVotes count until the peers have reported again.
	PeerVotes map[uint64]voteCount `json:"tallies,omitempty"`
}

type savedPool struct {
	Name         string        `json:"name"`
	DrainTimeout time.Duration `json:"drain_timeout_ns"`
	Members      []savedMember `json:"members"`
}

type savedMember struct {
	ID       uint32       `json:"id"`
	Name     string       `json:"name"`
	Host     string       `json:"host,omitempty"`
	Addr     netip.Addr   `json:"address"`
	Port     uint16       `json:"port,omitempty"`
	ServerID []byte       `json:"server_id,omitempty"`
	Removed  bool         `json:"removed,omitempty"`
	Health   *savedHealth `json:"condition,omitempty"`
	SRV      *savedSRV    `json:"srv,omitempty"`
}

// savedSRV is the rest of the SRV record whose target is a member's Host.
type savedSRV struct {
	Name     string `json:"name"`
	Priority uint16 `json:"priority"`
	Weight   uint16 `json:"weight"`
}

// savedHealth is a member's short-lived state.
type savedHealth struct {
	State       BackendState `json:"fate"`
	StoppedAt   time.Time    `json:"stopped_at,omitzero"`
	Deadline    time.Time    `json:"deadline,omitzero"`
	SlowStartAt time.Time    `json:"ramp_start,omitzero"`

	CheckState checkState     `json:"verdict"`
	Dead       bool           `json:"dead,omitempty"`
	Reason     string         `json:"reason,omitempty"`
	Last       *health.Result `json:"last,omitempty"`
	Passes     int            `json:"passes,omitempty"`
	Failures   int            `json:"failures,omitempty"`
	Silences   int            `json:"silences,omitempty"`
	RangePort  int32          `json:"range_port,omitempty"`
	WasHeld    bool           `json:"was_held,omitempty"`

	EjectedUntil   time.Time `json:"ejected_until,omitzero"`
	EjectionEnded  time.Time `json:"ejection_ended,omitzero"`
	EjectionLevel  int       `json:"ejection_level,omitempty"`
	EjectionReason string    `json:"ejection_reason,omitempty"`

	Status      string             `json:"state"`
	Transitions []admin.Transition `json:"transitions,omitempty"`
}

// Save lists the members. withHealth adds their health and the peers' votes,
// which are useful only to a process that takes over at once.
func (m *Manager) Save(withHealth bool) (saved Saved) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(m.pools)) {
		p := m.pools[name]
		out := savedPool{Name: name, DrainTimeout: p.config.DrainTimeout, Members: make([]savedMember, len(p.members))}
		for i, mem := range p.members {
			out.Members[i] = savedMember{mem.id, mem.entry.Name, mem.entry.Host, mem.key.Addr(), mem.key.Port(), mem.entry.ServerID.Bytes(), mem.removed, nil, nil}
			if e := &mem.entry; e.fromSRV {
				out.Members[i].SRV = &savedSRV{e.source, uint16(e.srvPriority), uint16(e.Weight)}
			}
			if withHealth {
				out.Members[i].Health = mem.saveHealth()
			}
		}
		saved.Pools = append(saved.Pools, out)
	}
	if withHealth {
		saved.PeerVotes = m.peerVotes
	}
	return saved
}

func (mem *member) saveHealth() *savedHealth {
	c, e := &mem.checks, &mem.ejection
	return &savedHealth{
		mem.state, mem.stoppedAt, mem.deadline, mem.slowStartAt,
		c.state, c.dead, c.reason, c.last, c.passes, c.failures, c.silentFailures, mem.rangePort.Load(), mem.wasHeld,
		e.until, e.endedAt, e.level, e.reason,
		mem.status, slices.Clone(mem.transitions),
	}
}

func (mem *member) restoreHealth(c *savedHealth) {
	mem.state, mem.stoppedAt, mem.deadline, mem.slowStartAt = min(c.State, Ended), c.StoppedAt, c.Deadline, c.SlowStartAt
	mem.checks = checks{
		state: min(c.CheckState, down), dead: c.Dead, reason: c.Reason, last: c.Last,
		passes: c.Passes, failures: c.Failures, silentFailures: c.Silences,
	}
	mem.ejection = ejection{until: c.EjectedUntil, endedAt: c.EjectionEnded, level: c.EjectionLevel, reason: c.EjectionReason, failsProbes: !c.EjectedUntil.IsZero()}
	mem.rangePort.Store(c.RangePort)
	mem.wasHeld = c.WasHeld
	mem.status, mem.transitions = c.Status, c.Transitions
}

// Inherit gives the manager an earlier process's members. Call it before the first Apply,
// which then treats them as a reload would. No member is deleted before the first Adopted,
// so there is time to restore their flows.
func (m *Manager) Inherit(saved Saved) {
	m.mu.Lock()
	defer m.mu.Unlock()
	taken := map[uint32]bool{}
	m.peerVotes = saved.PeerVotes
	m.names.inherited = map[lookup.Query][]lookup.Record{}
	for _, sp := range saved.Pools {
		if m.pools[sp.Name] != nil {
			continue
		}
		p := newPool()
		p.config, m.pools[sp.Name] = config.Pool{Name: sp.Name, DrainTimeout: sp.DrainTimeout}, p
		for _, sm := range sp.Members {
			key := netip.AddrPortFrom(sm.Addr, sm.Port)
			if int(sm.ID) >= m.ids.limit || taken[sm.ID] || !sm.Addr.IsValid() || p.byKey[key] != nil {
				continue
			}
			mem := &member{
				id: sm.ID, key: key, load: new(balance.Load), initial: true, state: Draining,
				entry: sm.entry(), removed: sm.Removed,
			}
			mem.entry.ServerID, _ = quiclb.NewServerID(sm.ServerID) // it fails if the member has none
			if sm.Health != nil {
				mem.restoreHealth(sm.Health)
			}
			if sm.Host != "" && !sm.Removed {
				m.names.inherit(sm)
			}
			p.add(mem)
			taken[sm.ID] = true
			m.ids.issued = max(m.ids.issued, int(sm.ID)+1)
		}
	}
	for id := range uint32(m.ids.issued) {
		if !taken[id] {
			m.ids.free = append(m.ids.free, id)
		}
	}
}

func (sm *savedMember) entry() entry {
	e := entry{Backend: config.Backend{Name: sm.Name, Host: sm.Host, Port: sm.Port}}
	if sm.Host == "" {
		e.Addr = sm.Addr
	}
	e.source, e.Addr = e.Key(), sm.Addr
	if sm.SRV != nil {
		e.source, e.fromSRV, e.srvPriority, e.Weight = sm.SRV.Name, true, int(sm.SRV.Priority), int(sm.SRV.Weight)
	}
	return e
}

// inherit makes a member's address part of its name's last good set.
func (n *nameTable) inherit(sm savedMember) {
	query, record := lookup.Query{Name: sm.Host}, lookup.Record{Addr: sm.Addr}
	if sm.SRV != nil {
		query, record = lookup.Query{Name: sm.SRV.Name, SRV: true}, lookup.Record{Addr: sm.Addr, Host: sm.Host, Port: sm.Port, Priority: sm.SRV.Priority, Weight: sm.SRV.Weight}
	}
	query = inheritedAs(query)
	n.inherited[query] = append(n.inherited[query], record)
}

func inheritedAs(q lookup.Query) lookup.Query {
	q.Name = config.Backend{Host: q.Name}.Key()
	return q
}
