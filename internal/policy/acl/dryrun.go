package acl

import "net/netip"

// DryRun returns a gate that treats one client as g would now, but spends tokens from
// copies of the buckets.
func (g *Gate) DryRun(client netip.Addr) *Gate {
	if g == nil {
		return nil
	}
	clone := *g
	clone.flows, clone.packets, clone.bandwidth = g.flows.cloneFor(client), g.packets.cloneFor(client), g.bandwidth.cloneFor(client)
	return &clone
}

func (m *limiter) cloneFor(client netip.Addr) *limiter {
	if m == nil {
		return nil
	}
	clone := &limiter{Limit: m.Limit}
	clone.share.Store(m.share.Load())
	clone.total.word.Store(m.total.word.Load())
	if m.sources != nil {
		clone.sources = newSourceTable(entriesPerSet)
		from, to := m.sources.setOf(sourceKey(canonical(client))), &clone.sources.sets[0]
		for i := range entriesPerSet {
			to.keys[i].Store(from.keys[i].Load())
			to.buckets[i].word.Store(from.buckets[i].word.Load())
		}
	}
	return clone
}
