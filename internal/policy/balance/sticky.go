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
	if p == nil || len(p.members) == 0 {
		return 0, false
	}
	take := func(i int) bool {
		id = p.members[i].id
		if slices.Contains(avoid, id) {
			return false
		}
		return p.members[i].admit()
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
