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

// pool is one pool's state, which outlives reloads.
type pool struct {
	config  config.Pool
	entries []entry
	removed bool // it has left the file
	prober  *health.Prober

	members     []*member // in the order they joined
	byKey       map[netip.AddrPort]*member
	hasDraining bool // some member is draining or drained
	outOfIDs    bool // some address found no room

	needsReconcile bool            // members lag behind DNS, or room has been made
	initialNames   map[string]bool // names whose addresses count as present from the start

	groups [groupCount]group
	// The two families' clients differ, so their pickers can share one memory.
	familyAffinity, tunnelAffinity *balance.Affinity

	timer *time.Timer
	dirty bool
}

// entry is one line of a pool's backends.
type entry struct {
	config.Backend
	key string // the same for every spelling
}

func newEntry(backend config.Backend) entry {
	if backend.Host != "" {
		return entry{backend, hostKey(backend.Host, backend.Port)}
	}
	return entry{backend, addressKey(netip.AddrPortFrom(backend.Addr, backend.Port))}
}

// member is one address of a pool.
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

	state         Fate
	selectedIn    [groupCount]bool
	standby       bool
	stoppedAt     time.Time // when it last stopped serving
	deadline      time.Time // when its flows end; zero while serving
	slowStartAt   time.Time // zero unless in slow start
	weightPercent int       // of its weight

	joinedIn  uint64 // the generation of the first view that has it
	stoppedIn uint64 // the generation since which no view has it serving; 0 if the latest does
	published *Member

	status      string
	wasPending  bool // it was down only for want of a first check when state was set
	transitions []admin.Transition
}

func (mem *member) family() int {
	if mem.key.Addr().Is4() {
		return ipv4
	}
	return ipv6
}

func (mem *member) healthy() bool {
	if mem.consensus.valid() {
		return !mem.consensus.down()
	}
	return mem.checks.passing() && !mem.ejection.active()
}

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
