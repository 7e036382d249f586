package balance

import "slices"

// Preview is what Pick would do now, and why.
type Preview struct {
	ID      uint32
	Outcome Outcome
	// Remembered is set if persistence decided.
	Remembered bool
	// Slot is the Maglev slot that decided, and Slots the table's size. Slots is 0 if
	// the table did not decide.
	Slot, Slots int
	// Diverted is set if persistence or the table chose a backend that is full.
	Diverted bool
}

// DryRun previews a Pick without changing any shared state. It also returns a private
// copy of the picker, whose next Pick of r makes the same choice whatever the policy.
func (p *Picker) DryRun(r Request) (Preview, *Picker) {
	if p == nil {
		return Preview{Outcome: NoBackend}, nil
	}
	clone := p.cloneFor(&r)
	var c Preview
	named, _ := clone.PickStateless(r)
	c.Remembered = clone.remembered(&r) != none
	if !c.Remembered && p.Stateless() && len(p.members) > 0 {
		c.Slot, c.Slots = p.table.Slot(p.hash(&r))
	}
	c.ID, c.Outcome = clone.cloneFor(&r).Pick(r)
	c.Diverted = c.Outcome == Picked && c.ID != named && (c.Remembered || p.Stateless())
	// Make every other backend look full, so that a random policy repeats its choice.
	clone.usesLoad = true
	for i := range len(p.members) + len(p.draining) {
		if m := clone.backendAt(i); c.Outcome != Picked || m.id != c.ID {
			m.limit = 1
			m.load.Active.Store(1)
		}
	}
	return c, clone
}

// cloneFor copies everything that a Pick of r may write to.
func (p *Picker) cloneFor(r *Request) *Picker {
	d, loads := *p, make([]Load, len(p.members)+len(p.draining))
	d.members, d.draining, d.turn = slices.Clone(p.members), slices.Clone(p.draining), new(turnCounter)
	for i := range loads {
		m := d.backendAt(i)
		loads[i].Active.Store(m.load.Active.Load())
		m.load = &loads[i]
	}
	if p.turn != nil {
		d.turn.taken.Store(p.turn.taken.Load())
	}
	if p.persists(r) {
		a, oneSet := p.affinity, p.affinity.settings
		oneSet.MaxEntries = entriesPerSet
		d.affinity = NewAffinity(oneSet)
		d.affinity.SetSecret(a.Secret())
		for i, e := range a.sets[a.indexOf(a.keyOf(r.Source))].entries() {
			d.affinity.sets[0].store(i, e)
		}
	}
	return &d
}
