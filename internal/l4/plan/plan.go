// Package plan builds the workers' snapshot, and the host's steering rules and addresses, from the
// configuration, the pools and the routes. It keeps a listener or SNAT address that has left the
// configuration for as long as flows use it.
//
// Start at Planner.Build in plan.go.
package plan

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/maglev"
)

// Plan is a snapshot for the workers, and the host state that goes with it.
type Plan struct {
	Snapshot *snapshot.Snapshot
	// HostState is the same pointer as in the previous Plan if nothing in it has changed.
	HostState *HostState
	// Unrouted counts, by pool, the serving members that the routes do not reach.
	Unrouted map[string]FamilyCount

	// HistoryFault is why some inherited history could not be restored.
	HistoryFault error

	view        *pool.View
	number      int
	histories   []savedHistory
	uses        map[string]*poolUse
	snat        []netip.Addr // as configured
	withheld    []netip.Addr
	crossFamily crossFamilySources
}

// FamilyCount is a count for each address family.
type FamilyCount struct{ IPv4, IPv6 int }

// HostState is what a plan needs set up on the host.
type HostState struct {
	Claims    steer.Claims
	Addresses []netip.Addr // the VIPs and SNAT addresses to hold
	Backends  []netip.Addr // those whose next hops must be kept resolved
	Saved     Saved        // what must be stored beside the flows
}

// PortRange is an inclusive range of ports.
type PortRange struct {
	First, Last uint16
}

// Planner builds plans. Each must be published before the next is built. It is not safe for
// concurrent use.
type Planner struct {
	counts        workerio.Counters
	cfg           *config.Config
	ephemeral     PortRange
	policy        *acl.Policy
	aclGeneration *snapshot.ACLGeneration

	listeners listeners
	members   []memberState // by ID
	snat      map[netip.Addr]*snatAddress
	withheld  []netip.Addr // see SetWithheld
	endpoints map[netip.Addr]*snapshot.TunnelEndpoint
	shareAt   map[netip.Addr]time.Time // see delaySharing
	// inheritedSNAT is the previous process's SNAT addresses. The first Build clears it.
	inheritedSNAT []netip.Addr
	plans         int    // how many have been built
	epochs        uint32 // the latest that a listener has got
	// affinityTables is the latest Snapshot.AffinityTables.
	affinityTables uint32

	histories       map[tableKey]*sharedHistory
	historiesEdited bool // since the latest plan
	earlierOwners   map[*balance.Load]bool
	adopted         adoption // for the next plan

	// The latest host state and its inputs. It is costly to build, and seldom changes.
	hostState           *HostState
	stale               bool
	locals, hostSources []netip.Addr
}

// New returns a planner that has no services yet.
func New(counts workerio.Counters) *Planner {
	return &Planner{counts: counts, listeners: newListeners(counts), snat: map[netip.Addr]*snatAddress{}, histories: map[tableKey]*sharedHistory{}}
}

// Configure adopts a configuration that Check has passed. The kernel takes its
// own source ports from the ephemeral range.
func (p *Planner) Configure(cfg *config.Config, ephemeral PortRange, now time.Time) {
	p.listeners.configure(cfg, now)
	p.cfg, p.ephemeral, p.stale = cfg, ephemeral, true
}

// Due reports whether a new plan is needed: a retired listener has reached its deadline or
// drained, or a retired SNAT source has drained, or an SNAT address is to be shared, or
// a history must move on.
func (p *Planner) Due(now time.Time) bool {
	return p.listeners.due(now) || p.snatDue() || p.sharingDue(now) || p.historiesDue(now)
}

// Build makes the next plan.
func (p *Planner) Build(view *pool.View, routes *fib.Table, now time.Time) *Plan {
	deleted := p.listeners.advance(now)
	p.stale = p.stale || deleted
	p.plans++
	plan := &Plan{number: p.plans, Unrouted: map[string]FamilyCount{}, view: view, uses: p.listeners.uses(), snat: p.cfg.Dataplane.SNAT, withheld: p.withheld}
	snap := &snapshot.Snapshot{Routes: routes, HalfOpenTimeout: p.cfg.Dataplane.Timeouts.HalfOpen}
	addresses := snapshot.Builder{}
	for _, local := range routes.Locals() {
		addresses.At(local).Own = true
	}
	p.advanceHistories(plan, now)
	plan.histories = p.listHistories()
	p.addListeners(snap, addresses, view)
	p.addGates(snap)
	p.addEpochs(snap)
	p.addQUIC(snap, plan)
	plan.crossFamily = findCrossFamilySources(routes, func(a netip.Addr) bool { return addresses[a].Listens() })
	p.syncMembers(plan)
	snap.AffinityTables = p.affinityTables
	hostSources := p.delaySharing(p.addBackends(snap, addresses, plan), snap, now)
	p.addSNAT(snap, addresses, plan, hostSources)
	addBackendMTUs(snap)
	snap.Addresses = addresses.Build()

	if p.stale || !slices.Equal(p.locals, routes.Locals()) || !slices.Equal(p.hostSources, hostSources) {
		p.locals, p.hostSources, p.stale = routes.Locals(), hostSources, false
		p.hostState = p.buildHostState(plan, snap)
	}
	plan.Snapshot, plan.HostState = snap, p.hostState
	return plan
}

func (p *Planner) addListeners(snap *snapshot.Snapshot, addresses snapshot.Builder, view *pool.View) {
	snap.Listeners = make([]*snapshot.Listener, len(p.listeners.byID))
	defaults := p.cfg.Dataplane.Timeouts
	for l := range p.listeners.all {
		out := &snapshot.Listener{
			ID: l.id, Mode: l.mode, Ended: l.ended, TCPCaps: &l.tcpCaps,
			Tunnel: l.tunnel, GUEPort: l.guePort, ProxyProtocol: l.proxy, MaxMSS: l.service.MaxMSS, SYNProxy: synProxies[l.service.SYNProxy],
			Timeouts:  conntrack.NewTimeouts(defaults.HalfOpen, l.service.IdleTimeout, defaults.Closing, l.service.IdleTimeout),
			Untracked: l.untracked, History: p.historyOf(l),
		}
		if !l.retired {
			out.Picker = l.table().picker(view)
		}
		snap.Listeners[l.id], snap.Ending = out, snap.Ending || l.ended
		addresses.At(l.Addr).Listen(l.proto, l.FirstPort, l.LastPort, out)
	}
	p.addPredecessors(snap)
}

func addBackendMTUs(snap *snapshot.Snapshot) {
	lowest := map[*balance.Picker]uint16{}
	for _, l := range snap.Listeners {
		if l == nil || l.SYNProxy == snapshot.Never {
			continue
		}
		if lowest[l.Picker] == 0 {
			lowest[l.Picker] = fib.MaxMTU
			for _, id := range slices.Concat(l.Picker.IDs(), l.Picker.DrainingIDs()) {
				lowest[l.Picker] = min(lowest[l.Picker], snap.Backends[id].Hop.MTU)
			}
		}
		l.BackendMTU = lowest[l.Picker]
	}
}

var synProxies = map[config.SYNProxy]snapshot.SYNProxy{config.SYNProxyAuto: snapshot.Auto, config.SYNProxyOn: snapshot.Always}

var backendStates = [...]snapshot.BackendState{
	pool.Serving: snapshot.Serving, pool.Draining: snapshot.Draining,
	pool.Failing: snapshot.Failing, pool.Ended: snapshot.Ended,
}

// addBackends also returns the sorted source addresses from which the host itself reaches
// backends.
func (p *Planner) addBackends(snap *snapshot.Snapshot, addresses snapshot.Builder, plan *Plan) (hostSources []netip.Addr) {
	snap.Backends = make([]snapshot.Backend, len(plan.view.Members))
	endpoints := map[netip.Addr]*snapshot.TunnelEndpoint{}
	for m := range plan.members {
		b := &snap.Backends[m.ID]
		*b = snapshot.Backend{Addr: packet.AddrFrom(m.Addr), Port: m.Port, State: backendStates[m.State], Load: m.Load, Watched: m.Load.Watched()}
		b.Home = m.Home
		b.Hop = snap.Routes.Lookup(m.Addr, uint32(maglev.SourceHash(m.Addr)))
		b.Adjacency.Set(snap.Routes, &b.Hop)
		if b.Hop.Reach == fib.Unreachable && m.State == pool.Serving && plan.uses[m.Pool] != nil {
			plan.countUnrouted(m)
		}
		b.Multipath = snap.Routes.Multipath(m.Addr)
		_, b.OnLink = snap.Routes.OnLink(m.Addr)
		snap.Ending = snap.Ending || b.State == snapshot.Ended

		own, ok := snap.Routes.Source(m.Addr)
		if !ok {
			continue
		}
		if !slices.Contains(hostSources, own) {
			hostSources = append(hostSources, own)
		}
		if plan.uses[m.Pool].hasTunnel() {
			// There is one endpoint per address, and it is kept from plan to plan while its source stays.
			b.Endpoint = cmp.Or(endpoints[m.Addr], p.endpoints[m.Addr])
			if b.Endpoint == nil || b.Endpoint.Source != packet.AddrFrom(own) {
				b.Endpoint = &snapshot.TunnelEndpoint{Source: packet.AddrFrom(own)}
			}
			if from := plan.crossFamily.towards(m.Addr, snap.Routes); from.IsValid() && plan.uses[m.Pool].crossesFamilies(m.Addr) && !slices.Contains(hostSources, from) {
				hostSources = append(hostSources, from)
			}
			endpoints[m.Addr], addresses.At(m.Addr).Endpoint = b.Endpoint, b.Endpoint
		}
	}
	p.endpoints = endpoints
	slices.SortFunc(hostSources, netip.Addr.Compare)
	return hostSources
}

func (p *Plan) countUnrouted(m *pool.Member) {
	count := p.Unrouted[m.Pool]
	if m.Addr.Is4() {
		count.IPv4++
	} else {
		count.IPv6++
	}
	p.Unrouted[m.Pool] = count
}

// member returns nil if no member has the ID.
func (p *Plan) member(id uint32) *pool.Member {
	if int(id) >= len(p.view.Members) {
		return nil
	}
	return p.view.Members[id]
}

// members yields the members of the plan's pools.
func (p *Plan) members(yield func(*pool.Member) bool) {
	for _, m := range p.view.Members {
		if m != nil && !yield(m) {
			return
		}
	}
}

// Close stops the members' loads from reading the workers' counters, which are about to
// be freed. The pools may outlive the packet tier.
func (p *Planner) Close() {
	for _, m := range p.members {
		if m.load != nil {
			m.load.SetWorkerSum(func() (active, tracked int32) { return 0, 0 })
		}
	}
}
