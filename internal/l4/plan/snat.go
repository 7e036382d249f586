package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/natport"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// memberState is what the planner keeps for a pool's member.
type memberState struct {
	load     *balance.Load // distinguishes this member from an earlier one with its ID
	home     *balance.Home
	baseline workerio.Traffic
	snat     []snapshot.SNATSource
}

// snatAddress is an SNAT address that is configured or still has flows.
type snatAddress struct {
	reserved *natport.Set
	shared   bool // the host opens its own connections from it
}

func newSNATAddress(addr netip.Addr, hostSources []netip.Addr) *snatAddress {
	return &snatAddress{reserved: new(natport.Set), shared: slices.Contains(hostSources, addr)}
}

// SetWithheld names the SNAT addresses that are left to other hosts, which would get the replies.
// New flows and probes avoid them. They stay in the host state, so that they are taken once free.
func (p *Planner) SetWithheld(sorted []netip.Addr) {
	if !slices.Equal(p.withheld, sorted) {
		p.withheld, p.stale = sorted, true
	}
}

// syncMembers resets the state of each ID that has passed to another member, or to none.
func (p *Planner) syncMembers(plan *Plan) {
	if missing := len(plan.view.Members) - len(p.members); missing > 0 {
		p.members = append(p.members, make([]memberState, missing)...)
	}
	gone := map[uint32]bool{}
	for id := range p.members {
		var load *balance.Load
		var home *balance.Home
		if m := plan.member(uint32(id)); m != nil {
			load, home = m.Load, m.Home
		}
		if p.members[id].load == load && home.HasNewTable(p.members[id].home) {
			p.affinityTables++
		}
		if p.members[id].load != load {
			gone[uint32(id)] = true
			p.members[id], p.stale = memberState{load: load, baseline: p.counts.Backend(uint32(id))}, true
			if load != nil {
				load.SetWorkerSum(func() (active, tracked int32) { return p.counts.Load(uint32(id)) })
			}
		}
		p.members[id].home = home
	}
	for l := range p.listeners.all {
		l.tcpCaps.Forget(gone)
	}
}

// snatDrained reports whether a source is retired, which a nil Reserved marks, and all its ports
// have been released.
func snatDrained(s snapshot.SNATSource) bool { return s.Reserved == nil && s.Ports.Idle() }

func (p *Planner) snatDue() bool {
	return slices.ContainsFunc(p.members, func(m memberState) bool { return slices.ContainsFunc(m.snat, snatDrained) })
}

// addSNAT gives each fullnat backend its ports on every SNAT address.
func (p *Planner) addSNAT(snap *snapshot.Snapshot, addresses snapshot.Builder, plan *Plan, hostSources []netip.Addr) {
	if p.stale || !slices.Equal(p.hostSources, hostSources) || p.snatDue() {
		p.stale = true
		p.reservePorts(hostSources)
		inUse := map[netip.Addr]bool{}
		for m := range plan.members {
			state := &p.members[m.ID]
			state.snat = p.nextSNATSources(state.snat, plan.uses[m.Pool], m.Addr)
			state.snat = p.inheritSNATSources(state.snat, plan.uses[m.Pool], m.Addr, hostSources)
			for _, s := range state.snat {
				inUse[s.Addr.IP()] = true
			}
		}
		p.inheritedSNAT = nil
		for addr := range p.snat {
			if !inUse[addr] && !slices.Contains(plan.snat, addr) {
				delete(p.snat, addr)
			}
		}
	}
	for m := range plan.members {
		snap.Backends[m.ID].SNAT = p.members[m.ID].snat
	}
	for addr, s := range p.snat {
		if !slices.Contains(p.withheld, addr) { // or else its holder's packets would be martians
			a := addresses.At(addr)
			a.Own, a.SNAT = true, !s.shared
		}
	}
}

// reservePorts keeps fullnat off the ports that others use on its addresses.
func (p *Planner) reservePorts(hostSources []netip.Addr) {
	for _, addr := range p.cfg.Dataplane.SNAT {
		s := newSNATAddress(addr, hostSources)
		s.reserved.Add(0, snapshot.FirstSNATPort-1)
		s.reserved.Add(snapshot.FirstProbePort, 0xffff)
		if s.shared {
			s.reserved.Add(p.ephemeral.First, p.ephemeral.Last)
		}
		p.snat[addr] = s
	}
	for l := range p.listeners.all {
		if slices.Contains(p.cfg.Dataplane.SNAT, l.Addr) {
			p.snat[l.Addr].reserved.Add(l.FirstPort, l.LastPort)
		}
	}
}

// nextSNATSources returns a backend's sources for the next plan: the configured ones that are not
// withheld, and as retired any earlier ones that have not drained.
func (p *Planner) nextSNATSources(previous []snapshot.SNATSource, u *poolUse, backend netip.Addr) (next []snapshot.SNATSource) {
	for _, s := range previous {
		if !snatDrained(s) {
			s.Reserved = nil
			next = append(next, s)
		}
	}
	for group := range u.groupsReaching(backend) {
		for _, addr := range p.cfg.Dataplane.SNAT {
			if group.mode != snapshot.FullNAT || !group.configured || addr.Is4() != backend.Is4() || slices.Contains(p.withheld, addr) {
				continue
			}
			var at int
			next, at = findOrAddSNATSource(next, addr, group.proto)
			next[at].Reserved = p.snat[addr].reserved
		}
	}
	return next
}

func findOrAddSNATSource(sources []snapshot.SNATSource, addr netip.Addr, proto uint8) (_ []snapshot.SNATSource, at int) {
	from := packet.AddrFrom(addr)
	if at := slices.IndexFunc(sources, func(s snapshot.SNATSource) bool { return s.Addr == from && s.Proto == proto }); at >= 0 {
		return sources, at
	}
	return append(sources, snapshot.SNATSource{Addr: from, Proto: proto, Ports: natport.New()}), len(sources)
}
