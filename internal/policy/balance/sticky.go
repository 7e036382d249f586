package balance

import "slices"

// IDs lists the backends that the picker chooses among, in the order of PickAt.
func (p *Picker) IDs() []uint32 {
	if p == nil {
		return nil
	}
	ids := make([]uint32, len(p.members))
	for i, m := range p.members {
		ids[i] = m.id
	}
	return ids
}

// PickAt is Pick for a sticky session, which names its backend by an index into IDs.
// It fails if that backend is full.
func (p *Picker) PickAt(i int) bool { return p.members[i].admit() }

// PickByHash is Pick by the Maglev table, whatever the policy, among the
// backends that are not to be avoided.
func (p *Picker) PickByHash(hash uint64, avoid []uint32) (id uint32, ok bool) {
	return p.pickByHash(hash, func(m *member) bool { return slices.Contains(avoid, m.id) })
}

// PickBounded is PickByHash among the backends that have less than percent of their share of the
// open flows, this one included: consistent hashing with bounded loads. 0 is no bound. spilled
// says that the bound has passed a backend over.
func (p *Picker) PickBounded(hash uint64, percent int) (id uint32, spilled, ok bool) {
	var flows, weights float64
	id, ok = p.pickByHash(hash, func(m *member) bool {
		active := m.load.Active.Load()
		if percent == 0 || active <= 0 {
			return false
		}
		if weights == 0 {
			for i := range p.members {
				flows, weights = flows+float64(p.members[i].load.Active.Load()), weights+float64(p.members[i].weight)
			}
		}
		over := float64(active)*100*weights >= float64(percent)*(flows+1)*float64(m.weight)
		spilled = spilled || over
		return over
	})
	return id, spilled, ok
}

func (p *Picker) pickByHash(hash uint64, skip func(*member) bool) (id uint32, ok bool) {
	if p == nil || len(p.members) == 0 {
		return 0, false
	}
	take := func(i int) bool {
		id = p.members[i].id
		return !skip(&p.members[i]) && p.members[i].admit()
	}
	for range attempts {
		if take(p.table.Lookup(hash)) {
			return id, true
		}
		hash = remix(hash)
	}
	start := int(scale(hash, uint64(len(p.members))))
	for step := range p.members {
		if take((start + step) % len(p.members)) {
			return id, true
		}
	}
	return 0, false
}
