package maglev

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// permutation is a backend's position in its preference list of slots.
type permutation struct {
	index uint16
	next  uint32
	skip  uint32
	quota uint32 // slots still to take
}

// preference derives a backend's permutation of the slots from its name.
func preference(name string, size uint64) (offset, skip uint32) {
	var second xxhash.Digest
	second.ResetWithSeed(1)
	_, _ = second.WriteString(name) // never fails
	return uint32(xxhash.Sum64String(name) % size), uint32(1 + second.Sum64()%(size-1))
}

// apportion divides slots by largest remainder, giving each weight at least
// one. It is exact integer arithmetic, so only the ratio of the weights counts.
func apportion(weights []uint64, slots uint64) []uint32 {
	quotas := make([]uint32, len(weights))
	open := make([]int, len(weights))
	var total uint64
	for i, weight := range weights {
		open[i] = i
		total += weight
	}

	slices.SortFunc(open, func(a, b int) int { return cmp.Compare(weights[a], weights[b]) })
	for weights[open[0]]*slots < total {
		quotas[open[0]] = 1
		slots--
		total -= weights[open[0]]
		open = open[1:]
	}

	leftover := slots
	remainders := make([]uint64, len(weights))
	for _, i := range open {
		quotas[i] = uint32(weights[i] * slots / total)
		remainders[i] = weights[i] * slots % total
		leftover -= uint64(quotas[i])
	}
	slices.SortFunc(open, func(a, b int) int {
		return cmp.Or(cmp.Compare(remainders[b], remainders[a]), cmp.Compare(a, b))
	})
	for _, i := range open[:leftover] {
		quotas[i]++
	}
	return quotas
}

// fill is the paper's Populate, except that a backend leaves the rounds once
// it has its quota. The quotas must be positive and add up to size.
func fill(permutations []permutation, size uint32) []uint16 {
	slots := make([]uint16, size)
	// Most probes find a taken slot. A bitmap keeps them in the nearest cache.
	taken := make([]uint64, (size+63)/64)
	for len(permutations) > 0 {
		rounds := slices.MinFunc(permutations, func(a, b permutation) int { return cmp.Compare(a.quota, b.quota) }).quota
		for range rounds {
			fillRound(permutations, slots, taken)
		}
		permutations = slices.DeleteFunc(permutations, func(c permutation) bool { return c.quota == 0 })
	}
	return slots
}

func fillRound(permutations []permutation, slots []uint16, taken []uint64) {
	size := uint32(len(slots))
	for i := range permutations {
		c := &permutations[i]
		slot, skip := c.next, c.skip
		for taken[slot/64]&(1<<(slot%64)) != 0 {
			slot = step(slot, skip, size)
		}
		taken[slot/64] |= 1 << (slot % 64)
		slots[slot] = c.index
		c.next = step(slot, skip, size)
		c.quota--
	}
}

// step is (slot + skip) mod size with neither a division nor a branch, which
// would be unpredictable here.
func step(slot, skip, size uint32) uint32 {
	over := slot + skip - size
	return over + size&uint32(int32(over)>>31)
}
