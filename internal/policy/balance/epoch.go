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

const noTenure memberEpoch = 0

var lastTenure atomic.Uint64

// tenures translates between a picker's members and their tenures.
type tenures struct {
	byMember []memberEpoch
	sorted   []memberEpoch
	holders  []uint16 // the member of each of sorted
}

// renewTenures continues the tenures of the members that previous had too.
func renewTenures(p, previous *Picker) tenures {
	type identity struct {
		id   uint32
		name string
	}
	held := make(map[identity]memberEpoch, len(previous.tenures.byMember))
	for i, t := range previous.tenures.byMember {
		held[identity{previous.members[i].id, previous.backends[i].Name}] = t
	}

	n := len(p.members)
	ts := tenures{byMember: make([]memberEpoch, n), holders: make([]uint16, n)}
	for i, m := range p.members {
		t, stayed := held[identity{m.id, p.backends[i].Name}]
		if !stayed {
			t = memberEpoch(lastTenure.Add(1))
		}
		ts.byMember[i], ts.holders[i] = t, uint16(i)
	}
	ts.sorted = slices.Sorted(slices.Values(ts.byMember))
	slices.SortFunc(ts.holders, func(a, b uint16) int { return cmp.Compare(ts.byMember[a], ts.byMember[b]) })
	return ts
}

// member returns the member that holds t, or none.
func (ts *tenures) member(t memberEpoch) int {
	if i, found := slices.BinarySearch(ts.sorted, t); found {
		return int(ts.holders[i])
	}
	return none
}
