package flowcache

import (
	"cmp"
	"maps"
	"slices"
)

// Table is a Maglev table that never changes. Equal values share one copy.
type Table interface {
	Len() int
	// Untracked returns the backend to which a slot's packets go without a flow. If the slot is
	// unsettled, only the SYNs of a flood may.
	Untracked(slot int) (backend uint32, unsettled bool)
}

const unsettledSlot = 1 << 15

// slotArena holds the tables. One that changes gets a new region, so a listener
// changes over in one step.
type slotArena struct {
	memory   []uint16
	regions  map[Table]region
	tooLarge int // a size that has found no room since any was freed
}

type region struct{ first, size int }

// place returns a table's region, and copies it there if it is new. The size is 0 if there is no room.
func (a *slotArena) place(t Table) region {
	if r, placed := a.regions[t]; placed {
		return r
	}
	r := region{size: t.Len()}
	if r.size == a.tooLarge {
		return region{}
	}
	for _, taken := range slices.SortedFunc(maps.Values(a.regions), func(a, b region) int { return cmp.Compare(a.first, b.first) }) {
		if r.first+r.size <= taken.first {
			break
		}
		r.first = taken.first + taken.size
	}
	if r.first+r.size > len(a.memory) {
		a.tooLarge = r.size
		return region{}
	}
	for slot := range r.size {
		backend, unsettled := t.Untracked(slot)
		a.memory[r.first+slot] = uint16(bit(backend < MaxBackends)*(backend+1) | bit(unsettled)*unsettledSlot)
	}
	if a.regions == nil {
		a.regions = map[Table]region{}
	}
	a.regions[t] = r
	return r
}

// keepOnly frees the regions of all other tables.
func (a *slotArena) keepOnly(listeners []Listener) {
	a.tooLarge = 0
	used := map[Table]bool{}
	for i := range listeners {
		used[listeners[i].Table] = true
	}
	maps.DeleteFunc(a.regions, func(t Table, _ region) bool { return !used[t] })
}
