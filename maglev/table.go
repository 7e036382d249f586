package maglev

import (
	"errors"
	"fmt"
	"math/big"
	"math/bits"
	"slices"
	"strings"
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
)

// MaxBackends is the most backends that New accepts.
const MaxBackends = 1 << 16

const (
	maxSize         = 1 << 24
	slotsPerBackend = 100
)

// sizes is short because a change of size moves every flow.
var sizes = [...]int{65537, 262147, 1048583, 6553621}

// Backend is one destination of a table.
type Backend struct {
	// Name decides which slots the backend gets. It must be unique.
	Name string
	// Weight is its share relative to the others. 0 gets no slot; any other
	// weight gets at least one.
	Weight uint32
}

// Table is an immutable lookup table, safe for concurrent use. It takes two
// bytes a slot.
type Table struct {
	slots []uint16
}

// SizeFor returns the default table size: the first of 65537, 262147, 1048583
// and 6553621 that is above 100 slots a backend. Count the backends that are
// down too, so that the size holds still while they come and go.
func SizeFor(backends int) int {
	for _, size := range sizes {
		if backends <= size/slotsPerBackend {
			return size
		}
	}
	return sizes[len(sizes)-1]
}

// New builds a table of size slots. At least one weight must be positive, and
// size must be a prime below 2^24 that leaves a slot for each such backend.
func New(backends []Backend, size int) (*Table, error) {
	if len(backends) > MaxBackends {
		return nil, fmt.Errorf("maglev: %d backends are too many; the limit is %d", len(backends), MaxBackends)
	}
	order, err := weightedByName(backends)
	if err != nil {
		return nil, err
	}
	if err := checkSize(size, len(order)); err != nil {
		return nil, err
	}
	if len(order) == 1 {
		return &Table{slots: order}, nil
	}

	weights := make([]uint64, len(order))
	for i, index := range order {
		weights[i] = uint64(backends[index].Weight)
	}
	permutations := make([]permutation, len(order))
	for i, quota := range apportion(weights, uint64(size)) {
		offset, skip := preference(backends[order[i]].Name, uint64(size))
		permutations[i] = permutation{index: order[i], next: offset, skip: skip, quota: quota}
	}
	return &Table{slots: fill(permutations, uint32(size))}, nil
}

// Lookup returns the backend of a hash, as an index into the slice given to
// New. The high bits of the hash decide, so they must be well mixed.
func (t *Table) Lookup(hash uint64) int {
	slot, _ := t.Slot(hash)
	return int(t.slots[slot])
}

// Prefetch starts loading what Lookup will read, so that several lookups can
// wait for memory together.
func (t *Table) Prefetch(hash uint64) {
	slot, _ := t.Slot(hash)
	prefetch.Line(unsafe.Pointer(&t.slots[slot]))
}

// Slot returns the slot that Lookup reads for a hash, and how many there are.
func (t *Table) Slot(hash uint64) (slot, slots int) {
	high, _ := bits.Mul64(hash, uint64(len(t.slots)))
	return int(high), len(t.slots)
}

// weightedByName returns the indices of the backends that get slots.
func weightedByName(backends []Backend) ([]uint16, error) {
	order := make([]uint16, len(backends))
	for i := range order {
		order[i] = uint16(i)
	}
	slices.SortFunc(order, func(a, b uint16) int {
		return strings.Compare(backends[a].Name, backends[b].Name)
	})
	for i := 1; i < len(order); i++ {
		if name := backends[order[i]].Name; name == backends[order[i-1]].Name {
			return nil, fmt.Errorf("maglev: two backends are named %q; give each its own name", name)
		}
	}
	order = slices.DeleteFunc(order, func(i uint16) bool { return backends[i].Weight == 0 })
	if len(order) == 0 {
		return nil, errors.New("maglev: no backend has a positive weight; a table needs one")
	}
	return order, nil
}

func checkSize(size, backends int) error {
	var fault string
	switch {
	case size < backends:
		fault = fmt.Sprintf("is too small for %d backends", backends)
	case size >= maxSize:
		fault = fmt.Sprintf("is not below the limit of %d", maxSize)
	case !slices.Contains(sizes[:], size) && !big.NewInt(int64(size)).ProbablyPrime(0): // exact below 2^64
		fault = "is not a prime"
	default:
		return nil
	}
	return fmt.Errorf("maglev: table size %d %s; try %d", size, fault, SizeFor(backends))
}
