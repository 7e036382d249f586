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

// maxBlocks keeps the file small that each change rewrites.
const maxBlocks = 10_000

// saveRetry is how often blocks that could not be saved are tried again.
const saveRetry = 5 * time.Second

// Block refuses a prefix on every service, whatever the rules allow.
type Block struct {
	Prefix netip.Prefix `json:"prefix"`
	Since  time.Time    `json:"since"`
	Until  time.Time    `json:"until,omitzero"` // zero: until it is lifted
}

func (b Block) over(now time.Time) bool { return !b.Until.IsZero() && !now.Before(b.Until) }

// Manager joins the configuration and the blocks into policies. Policy is for
// any goroutine, and the other methods are for one.
type Manager struct {
	policy  atomic.Pointer[Policy]
	config  Config
	blocks  map[netip.Prefix]Block
	file    string
	retryAt time.Time // zero unless the file is behind
}

// NewManager returns a keeper that admits everybody.
func NewManager(stateDir string) *Manager {
	k := &Manager{file: filepath.Join(stateDir, blockFileName), blocks: map[netip.Prefix]Block{}}
	k.policy.Store(&Policy{})
	return k
}

// Policy is the latest. It is another pointer after each change.
func (k *Manager) Policy() *Policy { return k.policy.Load() }

// Configure replaces the rules and limits. A limit that is unchanged keeps its buckets.
func (k *Manager) Configure(config Config) {
	k.config = config
	k.publish()
}

func (k *Manager) publish() {
	common := Gate{global: k.config.Global, atlas: k.config.GeoIP}
	if len(k.blocks) > 0 {
		common.blocks = new(bart.Table[Block])
		for prefix, block := range k.blocks {
			common.blocks.Insert(prefix, block)
		}
	}
	previous, next := k.Policy(), &Policy{gates: map[string]*Gate{}}
	if common.blocks != nil || common.global != nil {
		next.common = &common
	}
	for name, service := range k.config.Services {
		gate, limits := common, service.Limits
		if old := previous.gates[name]; old != nil {
			gate.flows, gate.packets = old.flows, old.packets
		}
		gate.flows, gate.packets = gate.flows.renewed(limits.Flows, limits.MaxSources), gate.packets.renewed(limits.Packets, limits.MaxSources)
		gate.service, gate.own, next.gates[name] = name, service.Rules, &gate
	}
	k.policy.Store(next)
}

// Blocks lists the blocks in the order of their addresses.
func (k *Manager) Blocks() []Block {
	blocks := slices.AppendSeq([]Block{}, maps.Values(k.blocks))
	slices.SortFunc(blocks, func(a, b Block) int { return a.Prefix.Compare(b.Prefix) })
	return blocks
}

// Block blocks a prefix for a time from now, or without end if that is 0. It
// replaces a block of the same prefix.
func (k *Manager) Block(prefix netip.Prefix, lasting time.Duration, now time.Time) (Block, error) {
	if _, known := k.blocks[prefix]; !known && len(k.blocks) >= maxBlocks {
		return Block{}, fmt.Errorf("there are %d blocks, which is the limit; unblock some, or move them to a deny_file", maxBlocks)
	}
	block := Block{Prefix: prefix, Since: now}
	if lasting != 0 {
		block.Until = now.Add(lasting)
	}
	k.blocks[prefix] = block
	return block, k.commit(now)
}

// Unblock lifts the block of this very prefix, and returns it.
func (k *Manager) Unblock(prefix netip.Prefix, now time.Time) (Block, error) {
	if block, known := k.blocks[prefix]; known {
		delete(k.blocks, prefix)
		return block, k.commit(now)
	}
	for _, block := range k.Blocks() {
		if block.Prefix.Overlaps(prefix) {
			return Block{}, fmt.Errorf("%s has no block of its own, but overlaps that of %s; name a block as `fwd blocks` lists it", prefix, block.Prefix)
		}
	}
	return Block{}, fmt.Errorf("%s is not blocked; `fwd blocks` lists what is, and a deny rule is changed in the file", prefix)
}

func (k *Manager) commit(now time.Time) error {
	k.publish()
	if err := k.save(now); err != nil {
		return fmt.Errorf("the change is in force, but is lost at a restart or upgrade until it can be saved: %w; make room in state_dir", err)
	}
	return nil
}

// Tick lifts the blocks whose time is over, and returns them. Call it often.
func (k *Manager) Tick(now time.Time) (lifted []Block) {
	for prefix, block := range k.blocks {
		if block.over(now) {
			delete(k.blocks, prefix)
			lifted = append(lifted, block)
		}
	}
	if lifted != nil {
		k.publish()
	}
	if !k.retryAt.IsZero() && !now.Before(k.retryAt) {
		_ = k.save(now) // the command has reported the failure
	}
	return lifted
}
