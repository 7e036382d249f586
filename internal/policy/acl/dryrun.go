package acl

import "net/netip"

// DryRun returns a gate that treats one client as g would now, but spends
// tokens of its own.
func (g *Gate) DryRun(client netip.Addr) *Gate {
	if g == nil {
		return nil
	}
	standIn := *g
	standIn.flows, standIn.packets = g.flows.rehearse(client), g.packets.rehearse(client)
	return &standIn
}

func (m *meter) rehearse(client netip.Addr) *meter {
	if m == nil {
		return nil
	}
	standIn := &meter{Limit: m.Limit}
	standIn.share.Store(m.share.Load())
	standIn.all.word.Store(m.all.word.Load())
	if m.sources != nil {
		standIn.sources = newSources(ways)
		from, to := m.sources.setOf(nameOf(plain(client))), &standIn.sources.sets[0]
		for way := range ways {
			to.names[way].Store(from.names[way].Load())
			to.buckets[way].word.Store(from.buckets[way].word.Load())
		}
	}
	return standIn
}
