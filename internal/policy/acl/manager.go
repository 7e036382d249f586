package acl

import (
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"
)

// maxBlocks keeps the file of blocks small, since each change rewrites it.
const maxBlocks = 10_000

// saveRetry is how often blocks that could not be saved are tried again.
const saveRetry = 5 * time.Second

// Block refuses a prefix on every service, whatever the rules allow.
type Block struct {
	Prefix netip.Prefix `json:"prefix"`
	Since  time.Time    `json:"since"`
	Until  time.Time    `json:"until,omitzero"` // zero: until it is lifted
}

func (b Block) expired(now time.Time) bool { return !b.Until.IsZero() && !now.Before(b.Until) }

// Manager builds a Policy from the configuration and the blocks. Any goroutine may
// call Policy, but the other methods must all be called from one.
type Manager struct {
	policy  atomic.Pointer[Policy]
	config  Config
	blocks  map[netip.Prefix]Block
	file    string
	retryAt time.Time // when to save again; zero unless the last save failed
}

// NewManager returns a manager that admits everybody.
func NewManager(stateDir string) *Manager {
	m := &Manager{file: filepath.Join(stateDir, blockFileName), blocks: map[netip.Prefix]Block{}}
	m.policy.Store(&Policy{})
	return m
}

// Policy returns the current policy. The pointer differs after each change.
func (m *Manager) Policy() *Policy { return m.policy.Load() }

// Configure replaces the rules and limits. A limit that is unchanged keeps its buckets.
func (m *Manager) Configure(config Config) {
	m.config = config
	m.publish()
}

func (m *Manager) publish() {
	common := Gate{global: m.config.Global, geoIP: m.config.GeoIP}
	if len(m.blocks) > 0 {
		common.blocks = new(bart.Table[Block])
		for prefix, block := range m.blocks {
			common.blocks.Insert(prefix, block)
		}
	}
	previous, next := m.Policy(), &Policy{gates: map[string]*Gate{}}
	if common.blocks != nil || common.global != nil {
		next.common = &common
	}
	for name, service := range m.config.Services {
		gate, limits := common, service.Limits
		if old := previous.gates[name]; old != nil {
			gate.flows, gate.packets = old.flows, old.packets
		}
		gate.flows = gate.flows.reconfigured(limits.Flows, limits.MaxSources)
		gate.packets = gate.packets.reconfigured(limits.Packets, limits.MaxSources)
		gate.service, gate.own = name, service.Rules
		next.gates[name] = &gate
	}
	m.policy.Store(next)
}

// Blocks lists the blocks in the order of their addresses.
func (m *Manager) Blocks() []Block {
	blocks := slices.AppendSeq([]Block{}, maps.Values(m.blocks))
	slices.SortFunc(blocks, func(a, b Block) int { return a.Prefix.Compare(b.Prefix) })
	return blocks
}

// Block blocks a prefix for a time from now, or without end if that is 0. It
// replaces a block of the same prefix.
func (m *Manager) Block(prefix netip.Prefix, duration time.Duration, now time.Time) (Block, error) {
	if _, known := m.blocks[prefix]; !known && len(m.blocks) >= maxBlocks {
		return Block{}, fmt.Errorf("there are %d blocks, which is the limit; unblock some, or move them to a deny_file", maxBlocks)
	}
	block := Block{Prefix: prefix, Since: now}
	if duration != 0 {
		block.Until = now.Add(duration)
	}
	m.blocks[prefix] = block
	return block, m.commit(now)
}

// Unblock lifts the block of exactly this prefix, and returns it.
func (m *Manager) Unblock(prefix netip.Prefix, now time.Time) (Block, error) {
	if block, known := m.blocks[prefix]; known {
		delete(m.blocks, prefix)
		return block, m.commit(now)
	}
	for _, block := range m.Blocks() {
		if block.Prefix.Overlaps(prefix) {
			return Block{}, fmt.Errorf("%s has no block of its own, but overlaps that of %s; name a block as `fwd blocks` lists it", prefix, block.Prefix)
		}
	}
	return Block{}, fmt.Errorf("%s is not blocked; `fwd blocks` lists what is, and a deny rule is changed in the file", prefix)
}

func (m *Manager) commit(now time.Time) error {
	m.publish()
	if err := m.save(now); err != nil {
		return fmt.Errorf("the change is in force, but is lost at a restart or upgrade until it can be saved: %w; make room in state_dir", err)
	}
	return nil
}

// Tick lifts the blocks whose time is over, and returns them. Call it often.
func (m *Manager) Tick(now time.Time) (lifted []Block) {
	for prefix, block := range m.blocks {
		if block.expired(now) {
			delete(m.blocks, prefix)
			lifted = append(lifted, block)
		}
	}
	if lifted != nil {
		m.publish()
	}
	if !m.retryAt.IsZero() && !now.Before(m.retryAt) {
		_ = m.save(now) // the command has reported the failure
	}
	return lifted
}
