package balance

import (
	"cmp"
	"math/bits"
	"slices"

	"example.com/fwd/maglev"
)

// Moved returns the share of all hashes that the Maglev tables of two specs
// give to backends of different names, and the tables' sizes. It is exact, also
// when the sizes differ.
func Moved(before, after Spec) (share float64, sizeBefore, sizeAfter int) {
	a, b := layoutOf(before), layoutOf(after)
	if a.size == b.size && slices.Equal(a.backends, b.backends) {
		return 0, a.size, b.size
	}
	if len(a.backends) == 0 || len(b.backends) == 0 {
		return 1, a.size, b.size
	}
	ownerA, ownerB := a.slotNames(), b.slotNames()
	// On a line of length m*n, the slots of both tables end at whole numbers.
	m, n := uint64(a.size), uint64(b.size)
	var moved uint64
	for at := uint64(0); at < m*n; {
		i, j := at/n, at/m
		end := min((i+1)*n, (j+1)*m)
		if ownerA(i) != ownerB(j) {
			moved += end - at
		}
		at = end
	}
	return float64(moved) / float64(m*n), a.size, b.size
}

// tableLayout is all that a table depends on.
type tableLayout struct {
	backends []maglev.Backend
	size     int
}

func layoutOf(spec Spec) tableLayout {
	_, backends := sortedMembers(spec.Choices)
	if len(backends) == 0 {
		return tableLayout{}
	}
	size := cmp.Or(spec.TableSize, maglev.SizeFor(len(backends)))
	if size < len(backends) { // as newTable does
		size = maglev.SizeFor(len(backends))
	}
	return tableLayout{backends, size}
}

func (l tableLayout) slotNames() func(slot uint64) string {
	table := newTable(l.backends, l.size)
	return func(slot uint64) string {
		middle, _ := bits.Div64(slot, 1<<63, uint64(l.size))
		return l.backends[table.Lookup(middle)].Name
	}
}
