package balance

import (
	"cmp"
	"slices"
	"time"
)

// homes are a picker's backends by their epochs.
type homes struct {
	epochs  []epoch // by index in Picker.backendAt
	sorted  []epoch
	indexes []int32 // parallel to sorted
}

func newHomes(spec Spec, all []member) homes {
	byID := map[uint32]epoch{}
	for _, c := range slices.Concat(spec.Choices, spec.Draining) {
		if c.Home != nil {
			byID[c.ID] = c.Home.epoch
		}
	}
	h := homes{epochs: make([]epoch, len(all)), indexes: make([]int32, len(all))}
	for i, m := range all {
		h.epochs[i], h.indexes[i] = byID[m.id], int32(i)
	}
	h.sorted = slices.Sorted(slices.Values(h.epochs))
	slices.SortFunc(h.indexes, func(a, b int32) int { return cmp.Compare(h.epochs[a], h.epochs[b]) })
	return h
}

// backendAt numbers the members, and then the draining backends.
func (p *Picker) backendAt(i int) *member {
	if i < len(p.members) {
		return &p.members[i]
	}
	return &p.draining[i-len(p.members)]
}

// DrainingIDs lists the backends that get only the flows of clients that have one open there.
func (p *Picker) DrainingIDs() (ids []uint32) {
	if p != nil {
		for _, m := range p.draining {
			ids = append(ids, m.id)
		}
	}
	return ids
}

// backendOf returns the index of a live entry's backend, or none. usable is false if that drains,
// and the client has no open flow there.
func (p *Picker) backendOf(e entry, now time.Duration) (i int, usable bool) {
	at, found := slices.BinarySearch(p.homes.sorted, e.epoch)
	if !found || !p.affinity.live(e, now) {
		return none, false
	}
	i = int(p.homes.indexes[at])
	return i, i < len(p.members) || e.flows > 0
}

// recall returns the index of a client's backend and that of its entry, or none.
func (p *Picker) recall(set *affinitySet, client uint64, now time.Duration) (backend, at int) {
	backend, at = none, none
	var first entry
	for i := range set.entriesOf(client) {
		e := set.load(i)
		if b, usable := p.backendOf(e, now); usable && (at == none || e.before(first)) {
			backend, at, first = b, i, e
		}
	}
	return backend, at
}

// remembered returns the index of a client's backend, or none. It takes no lock.
func (p *Picker) remembered(r *Request) int {
	if !p.persists(r) {
		return none
	}
	backend, client := none, p.affinity.keyOf(r.Source)
	set := &p.affinity.sets[p.affinity.indexOf(client)]
	set.read(func() { backend, _ = p.recall(set, client, r.Now) })
	return backend
}

// pickPersistent keeps the client's set locked from the lookup to the store, so that
// its first flows agree even when they arrive on several workers at once.
func (p *Picker) pickPersistent(r *Request) (id uint32, o Outcome) {
	client := p.affinity.keyOf(r.Source)
	set := p.affinity.lock(client)
	defer set.unlock()

	backend, at := p.recall(set, client, r.Now)
	if len(p.draining) > 0 {
		p.forgetLeftLocked(set, client, at, r.Now)
	}
	if at != none {
		// Workers read the clock once a batch, so one may lag another.
		if e := set.load(at); e.flows == 0 && e.usedAt < r.Now {
			e.usedAt = r.Now
			set.storeUse(at, e)
		}
		if taken := p.take(backend, r); taken {
			return p.backendAt(backend).id, Picked
		}
	}
	if len(p.members) == 0 && at == none {
		return 0, NoBackend
	} else if len(p.members) == 0 {
		return 0, AllFull
	}
	chosen := p.admit(r)
	if chosen == none {
		return 0, AllFull
	}
	// A full backend keeps its clients: their sessions are still there.
	if at == none {
		p.affinity.addLocked(set, entry{client: client, epoch: p.homes.epochs[chosen], usedAt: r.Now}, r.Now)
	}
	return p.members[chosen].id, Picked
}

// forgetLeftLocked deletes the entries that a client passes over because their backend drains.
// Otherwise it would go back once that is enabled.
func (p *Picker) forgetLeftLocked(set *affinitySet, client uint64, chosen int, now time.Duration) {
	for i := range set.entriesOf(client) {
		e := set.load(i)
		if b, usable := p.backendOf(e, now); b != none && !usable && (chosen == none || e.before(set.load(chosen))) {
			set.store(i, entry{})
		}
	}
}
