package balance

import (
	"math/bits"
	"slices"
	"time"
)

// An Affinity is copied while it is in use, to a successor or to a table of another size: first all
// of it, and then what has changed meanwhile. Only one copy may be under way. Open flows are not
// copied, but held anew.

// Client is an entry outside its table.
type Client struct {
	Key     uint64
	Backend uint32 // its ID
	Proven  bool
	Open    bool
	UsedAt  time.Duration // by Now
}

// Homes has the backends of one Affinity, by ID.
type Homes map[uint32]*Home

// Secret is what the keys of the table's clients depend on.
func (a *Affinity) Secret() uint64 { return a.secret.Load() }

// ChangeAll has every entry count as changed.
func (a *Affinity) ChangeAll() {
	for i := range a.changed {
		a.changed[i].Store(1<<min(len(a.sets)-64*i, 64) - 1)
	}
}

// Changes yields the clients of the sets that have changed since it last did, but of no more than
// about so many sets. It takes no lock.
func (a *Affinity) Changes(backends Homes, sets int) func(yield func(Client) bool) {
	ids := make(map[epoch]uint32, len(backends))
	for id, h := range backends {
		ids[h.epoch] = id
	}
	return func(yield func(Client) bool) {
		for word := 0; word < len(a.changed) && sets > 0; word++ {
			if a.changed[word].Load() == 0 {
				continue
			}
			for changed := a.changed[word].Swap(0); changed != 0; changed &= changed - 1 {
				sets--
				if more := a.yieldSet(&a.sets[64*word+bits.TrailingZeros64(changed)], ids, yield); !more {
					return
				}
			}
		}
	}
}

// yieldSet keeps the order in which the entries were made, since that decides among a client's.
func (a *Affinity) yieldSet(set *affinitySet, ids map[epoch]uint32, yield func(Client) bool) (more bool) {
	if set.awaitUnlocked() == 0 {
		return true // it has never been used
	}
	now, all := Now(), set.entries()
	live := slices.DeleteFunc(all[:], func(e entry) bool { return !a.live(e, now) })
	slices.SortFunc(live, func(x, y entry) int { return int(int32(x.serial - y.serial)) })
	for _, e := range live {
		if e.flows > 0 {
			e.usedAt = now
		}
		if id, known := ids[e.epoch]; known && !yield(Client{e.client, id, e.proven, e.flows > 0, e.usedAt}) {
			return false
		}
	}
	return true
}

// SetSecret makes another table's keys valid in this one. It must precede the table's first use.
func (a *Affinity) SetSecret(secret uint64) { a.secret.Store(secret) }

// Adopt adds or updates the entry of one of this backend's clients. It locks the client's set, so
// the table must not serve yet.
func (h *Home) Adopt(c Client, now time.Duration) {
	if !h.Open() {
		return
	}
	a := h.affinity
	set := a.lock(c.Key)
	defer set.unlock()
	if i := a.findLocked(set, c.Key, h.epoch, now); i != none {
		e := set.load(i)
		e.proven, e.usedAt = e.proven || c.Proven, c.UsedAt
		set.storeUse(i, e)
	} else if e := (entry{client: c.Key, epoch: h.epoch, proven: c.Proven, usedAt: c.UsedAt}); a.live(e, now) {
		a.addLocked(set, e, now)
	}
}
