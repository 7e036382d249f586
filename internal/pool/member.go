package pool

import (
	"net/netip"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool/health"
)

// pool is the state of one pool, which survives reloads. The Manager's lock guards it.
type pool struct {
	config      config.Pool
	sources     []*source
	edits       map[string]config.Edit // by the backend's key
	removed     bool                   // it has left the file
	prober      *health.Prober
	hostRefusal HostRefusal // may be nil

	members     []*member // in the order they joined
	byKey       map[netip.AddrPort]*member
	hasDraining bool // some member is draining or drained
	awaitsPass  bool // the next check that passes lets this node blame a member
	undecided   bool // some member has awaited its first check since the start
	outOfIDs    bool // some address was left out for lack of a member ID

	needsReconcile bool            // the sources or DNS answers have changed, or IDs have been freed
	initialSources map[string]bool // names whose addresses count as present from the start

	topRank, lastRank rank
	groups            [groupCount]group
	affinity          *balance.Affinity // nil without persistence

	timer *time.Timer
	dirty bool // it is in Manager.dirty
}

// member is one address of a pool. A source with a DNS name can yield several. The
// Manager's lock guards it.
type member struct {
	id      uint32
	pool    *pool
	key     netip.AddrPort
	address string // key as text, which Maglev hashes
	load    *balance.Load
	initial bool // present since the process started

	entry   entry    // the one that sets its weight and limits
	sources []string // the names of all entries that yield this address
	removed bool
	rank    rank
	joining bool // a source has just begun to yield it
	held    bool // it waits for the operator, since a later rank has replaced it
	wasHeld bool // and has not served since, so the operator's lifting of that stands

	clients   clients
	checks    checks
	rangePort health.RangePort
	ejection  ejection
	consensus consensus
	missed    bool // it is silent here, and up for a peer that could carry its flows
	spared    bool // some node of the fleet finds it up, so its health ends no flow
	answers   bool // some node gets an answer, if a wrong one, so its flows may finish
	vouched   bool // a peer with a vote gets an answer

	state         BackendState
	selectedIn    [groupCount]bool
	standby       bool
	stoppedAt     time.Time // when it last stopped serving
	deadline      time.Time // when its flows end; zero while serving
	slowStartAt   time.Time // zero unless in slow start
	weightPercent int       // how much of its weight it has, which slow start lowers

	joinedIn  uint64 // the generation of the first view that has it
	stoppedIn uint64 // the generation since which no view has it serving; 0 if the latest does
	published *Member

	status      string
	wasPending  bool // it was awaiting its first check when status was last updated
	transitions []admin.Transition
	downtime    time.Duration // up to the last transition
}

func (p *pool) add(mem *member) {
	mem.pool, mem.address = p, addressKey(mem.key)
	p.byKey[mem.key] = mem
	p.members = append(p.members, mem)
}

func (mem *member) family() int {
	if mem.key.Addr().Is4() {
		return ipv4
	}
	return ipv6
}

// healthy follows the fleet's vote if there is one, and otherwise this node's checks.
func (mem *member) healthy() bool {
	if mem.consensus.valid() {
		return !mem.consensus.down()
	}
	return mem.healthyLocally()
}

func (mem *member) healthyLocally() bool { return mem.checks.passing() && !mem.ejection.active() }

func addressKey(key netip.AddrPort) string {
	return config.Backend{Addr: key.Addr(), Port: key.Port()}.Key()
}
