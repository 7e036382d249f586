package pool

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool/health"
)

// pool is the state of one pool, which survives reloads. The Manager's lock guards it.
type pool struct {
	config  config.Pool
	entries []entry
	removed bool // it has left the file
	prober  *health.Prober

	members     []*member // in the order they joined
	byKey       map[netip.AddrPort]*member
	hasDraining bool // some member is draining or drained
	awaitsPass  bool // the next check that passes lets this node blame a member
	outOfIDs    bool // some address was left out for lack of a member ID

	needsReconcile bool            // the entries or DNS answers have changed, or IDs have been freed
	initialNames   map[string]bool // names whose addresses count as present from the start

	groups [groupCount]group
	// The IPv4 and IPv6 pickers can share one affinity table, because their clients
	// differ.
	familyAffinity, tunnelAffinity *balance.Affinity
	spareAffinities                []*balance.Affinity // from Prepare

	timer *time.Timer
	dirty bool // it is in Manager.dirty
}

// entry is one backend as the file lists it: an address or a DNS name.
type entry struct {
	config.Backend
	key string // its canonical spelling
}

func newEntry(backend config.Backend) entry {
	if backend.Host != "" {
		return entry{backend, hostKey(backend.Host, backend.Port)}
	}
	return entry{backend, addressKey(netip.AddrPortFrom(backend.Addr, backend.Port))}
}

// member is one address of a pool. An entry with a DNS name can yield several. The
// Manager's lock guards it.
type member struct {
	id      uint32
	pool    *pool
	key     netip.AddrPort
	address string // key as text, which Maglev hashes
	load    *balance.Load
	initial bool // present since the process started

	entry   entry    // the one that sets its weight and limits
	sources []string // the keys of all entries that yield this address
	removed bool

	checks    checks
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

// addressKey is part of Maglev's input, so it must never change.
func addressKey(key netip.AddrPort) string {
	if key.Port() == 0 {
		return key.Addr().String()
	}
	return key.String()
}

func hostKey(host string, port uint16) string {
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	if port == 0 {
		return host
	}
	return host + ":" + strconv.Itoa(int(port))
}
