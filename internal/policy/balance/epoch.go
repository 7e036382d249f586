package balance

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// memberEpoch numbers one unbroken stay of a backend among the choices. Persistence
// records it instead of the ID: a number is never given twice, so the entries
// of a backend that has left are void without anybody having to find them.
type memberEpoch uint64

const noEpoch memberEpoch = 0

var lastEpoch atomic.Uint64

// epochTable translates between a picker's members and their tenures.
type epochTable struct {
	byMember []memberEpoch
	sorted   []memberEpoch
	members  []uint16 // the member of each of sorted
}

// newEpochTable continues the tenures of the members that previous had too.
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

// member returns the member that holds t, or none.
func (table *epochTable) member(t memberEpoch) int {
	if i, found := slices.BinarySearch(table.sorted, t); found {
		return int(table.members[i])
	}
	return none
}
