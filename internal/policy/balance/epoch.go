package balance

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// memberEpoch identifies one uninterrupted period in which a backend is among the
// choices. Persistence stores it instead of the backend's ID. An epoch is never
// reused, so when a backend leaves, its entries become invalid without a sweep.
type memberEpoch uint64

const noEpoch memberEpoch = 0

var lastEpoch atomic.Uint64

// epochTable maps between a picker's members and their epochs.
type epochTable struct {
	byMember []memberEpoch
	sorted   []memberEpoch
	members  []uint16 // parallel to sorted
}

// newEpochTable keeps the epochs of the members that previous had too, and gives the
// others new ones.
func newEpochTable(p, previous *Picker) epochTable {
	type identity struct {
		id   uint32
		name string
	}
	held := make(map[identity]memberEpoch, len(previous.epochs.byMember))
	for i, t := range previous.epochs.byMember {
		held[identity{previous.members[i].id, previous.backends[i].Name}] = t
	}

	n := len(p.members)
	table := epochTable{byMember: make([]memberEpoch, n), members: make([]uint16, n)}
	for i, m := range p.members {
		t, stayed := held[identity{m.id, p.backends[i].Name}]
		if !stayed {
			t = memberEpoch(lastEpoch.Add(1))
		}
		table.byMember[i], table.members[i] = t, uint16(i)
	}
	table.sorted = slices.Sorted(slices.Values(table.byMember))
	slices.SortFunc(table.members, func(a, b uint16) int { return cmp.Compare(table.byMember[a], table.byMember[b]) })
	return table
}

// member returns the index of the member with epoch t, or none.
func (table *epochTable) member(t memberEpoch) int {
	if i, found := slices.BinarySearch(table.sorted, t); found {
		return int(table.members[i])
	}
	return none
}
