package acl

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"example.com/fwd/internal/policy/orders"
)

// maxBlocks keeps the file of blocks small, since each change rewrites it. It binds only the
// operator: a block that comes from a peer is never refused.
const maxBlocks = 10_000

// Block refuses a prefix on every service, whatever the rules allow.
type Block struct {
	Prefix netip.Prefix `json:"prefix"`
	Since  time.Time    `json:"since"`
	Until  time.Time    `json:"until,omitzero"`  // zero: until it is lifted
	Fleet  bool         `json:"fleet,omitempty"` // the fleet's order, not the node's own
}

func blockOf(o orders.Order) Block { return Block{o.Blocked(), o.Since, o.Deadline, o.Kind.OfFleet()} }

// Manager builds a Policy from the configuration and the blocks. Any goroutine may
// call Policy and Prepare, but the other methods must all be called from one.
type Manager struct {
	policy atomic.Pointer[Policy]
	config Change
	store  *orders.Store
	blocks []Block // the store's, in the order of their addresses
}

// NewManager returns a manager that admits everybody who is not blocked in store. With a nil
// store it has one of its own.
func NewManager(store *orders.Store) *Manager {
	m := &Manager{store: cmp.Or(store, orders.New())}
	m.policy.Store(&Policy{})
	m.ObeyOrders()
	return m
}

// ObeyOrders adopts the store's blocks, after a change that did not come through m.
func (m *Manager) ObeyOrders() {
	var blocks []Block
	for _, o := range append(m.store.List(orders.Block), m.store.List(orders.FleetBlock)...) {
		blocks = append(blocks, blockOf(o))
	}
	slices.SortStableFunc(blocks, func(a, b Block) int { return a.Prefix.Compare(b.Prefix) })
	if !slices.Equal(blocks, m.blocks) {
		m.blocks = blocks
		m.publish()
	}
}

// Policy returns the current policy. The pointer differs after each change.
func (m *Manager) Policy() *Policy { return m.policy.Load() }

// Change is a configuration with the tables of its rate limits.
type Change struct {
	Config
	limited map[string]Gate // by service; only the limiters are set
}

// Prepare makes the tables that config needs. A limit that is unchanged keeps its buckets.
func (m *Manager) Prepare(config Config) Change {
	c, running := Change{config, map[string]Gate{}}, m.Policy()
	for name, service := range config.Services {
		old, limits := cmp.Or(running.gates[name], new(Gate)), service.Limits
		c.limited[name] = Gate{
			flows:     old.flows.reconfigured(limits.Flows, limits.MaxSources),
			packets:   old.packets.reconfigured(limits.Packets, limits.MaxSources),
			bandwidth: old.bandwidth.reconfigured(limits.Bandwidth.limit(), 0),
		}
	}
	return c
}

// Commit replaces the rules and limits.
func (m *Manager) Commit(c Change) {
	m.config = c
	m.publish()
}

// Configure is Prepare and Commit in one.
func (m *Manager) Configure(config Config) { m.Commit(m.Prepare(config)) }

func (m *Manager) publish() {
	common := Gate{global: m.config.Global, geoIP: m.config.GeoIP}
	if len(m.blocks) > 0 {
		common.blocks = new(bart.Table[Block])
		for _, block := range m.blocks {
			common.blocks.Insert(block.Prefix, block)
		}
	}
	next := &Policy{gates: map[string]*Gate{}}
	if common.blocks != nil || common.global != nil {
		next.common = &common
	}
	for name, service := range m.config.Services {
		gate, limited := common, m.config.limited[name]
		gate.flows, gate.packets, gate.bandwidth = limited.flows, limited.packets, limited.bandwidth
		gate.service, gate.own = name, service.Rules
		next.gates[name] = &gate
	}
	m.policy.Store(next)
}

// Blocks lists the blocks in the order of their addresses.
func (m *Manager) Blocks() []Block { return append([]Block{}, m.blocks...) }

// Block blocks a prefix for a time from now, or without end if that is 0. It
// replaces a block of the same kind and prefix.
func (m *Manager) Block(kind orders.Kind, prefix netip.Prefix, duration time.Duration, now time.Time) (Block, error) {
	if _, known := m.store.Get(kind, prefix.String()); !known && len(m.blocks) >= maxBlocks {
		return Block{}, fmt.Errorf("there are %d blocks, and %d is the limit; unblock some, or move them to a deny_file", len(m.blocks), maxBlocks)
	}
	block := Block{Prefix: prefix, Since: now, Fleet: kind.OfFleet()}
	if duration != 0 {
		block.Until = now.Add(duration)
	}
	m.store.Put(orders.Order{Kind: kind, Key: prefix.String(), Since: now, Deadline: block.Until})
	m.ObeyOrders()
	return block, nil
}

// Unblock lifts the block of exactly this kind and prefix, and returns it. It fails if the
// fleet's block remains.
func (m *Manager) Unblock(kind orders.Kind, prefix netip.Prefix) (Block, error) {
	o, known := m.store.Get(kind, prefix.String())
	m.store.Lift(kind, prefix.String())
	if kind.OfFleet() && !known { // a node that is away may hold a block that this one has not heard of
		m.store.Put(orders.Order{Kind: kind, Key: prefix.String(), Lifted: time.Now()})
	}
	m.ObeyOrders()
	if _, remains := m.store.Get(orders.FleetBlock, prefix.String()); remains {
		return Block{}, fmt.Errorf("%s stays blocked by an order to the whole fleet; add --fleet to lift that", prefix)
	} else if known {
		return blockOf(o), nil
	} else if _, own := m.store.Get(orders.Block, prefix.String()); own {
		return Block{}, fmt.Errorf("%s is blocked only by this node's own order; leave out --fleet", prefix)
	}
	for _, block := range m.blocks {
		if block.Prefix.Overlaps(prefix) {
			return Block{}, fmt.Errorf("%s has no block of its own, but overlaps that of %s; name a block as `fwd blocks` lists it", prefix, block.Prefix)
		}
	}
	if kind.OfFleet() {
		return Block{Prefix: prefix, Fleet: true}, nil
	}
	return Block{}, fmt.Errorf("%s is not blocked; `fwd blocks` lists what is, and a deny rule is changed in the file", prefix)
}

// Tick lifts the blocks whose time is over, and returns them. Call it often.
func (m *Manager) Tick(now time.Time) (lifted []Block) {
	for _, o := range m.store.Expire(orders.Block, now) {
		lifted = append(lifted, blockOf(o))
	}
	if lifted != nil {
		m.ObeyOrders()
	}
	return lifted
}
