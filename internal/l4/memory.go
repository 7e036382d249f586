package l4

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/xdp/nic"
)

// flowSize is an entry of the flow table with its share of the index. A translated flow takes twice that.
const flowSize = 64

// Memory is the bytes that the tier takes.
type Memory struct {
	Flows int
	// Reserved is what is mapped for Flows from the start, in case a reload brings NAT.
	Reserved       int
	Cache, Buffers int
}

// MemoryOf estimates the tier's memory. It needs no privileges.
func MemoryOf(cfg *config.Config) (m Memory) {
	if !cfg.HasDataplane() {
		return m
	}
	flows, each := cfg.Dataplane.MaxFlows, flowSize
	if cfg.Fleet != nil && cfg.Fleet.ShareFlows {
		each += flowsync.SlotSize
	}
	m.Flows, m.Reserved = flows*each, flows*(each+flowSize)
	if usesNAT(cfg) {
		m.Flows = m.Reserved
	}
	m.Cache, m.Buffers = nic.MemoryOf(&cfg.Dataplane)
	return m
}
