package balance

import (
	"cmp"
	"slices"

	"example.com/fwd/maglev"
)

// Tables are the parts of a picker that are slow to build. They depend only on the backends'
// names and weights, so they can be built ahead, on another goroutine.
type Tables struct {
	table    *maglev.Table
	schedule []uint16 // one cycle of members, for the policies that take turns

	// What table and schedule were built from.
	backends  []maglev.Backend
	tableSize int
}

// NewTables builds the tables that NewPicker would, and shares those of previous that still
// fit. previous may be nil. The choices need no Load.
func NewTables(spec Spec, previous *Picker) Tables {
	members, backends := sortedMembers(spec.Choices)
	var known Tables
	if previous != nil {
		known = previous.Tables
	}
	return buildTables(spec, members, backends, known)
}

func buildTables(spec Spec, members []member, backends []maglev.Backend, known ...Tables) Tables {
	t := Tables{backends: backends, tableSize: cmp.Or(spec.TableSize, maglev.SizeFor(len(members)))}
	if len(members) == 0 {
		return t
	}
	for _, other := range known {
		if !slices.Equal(backends, other.backends) {
			continue
		}
		if t.schedule == nil {
			t.schedule = other.schedule
		}
		if t.table == nil && t.tableSize == other.tableSize {
			t.table = other.table
		}
	}
	if t.table == nil {
		t.table = newTable(backends, t.tableSize)
	}
	if t.schedule == nil && policyByName[spec.Policy].takesTurns() {
		t.schedule = newSchedule(members)
	}
	return t
}

func (p policy) takesTurns() bool { return p == roundRobin || p == leastConn }

// TablesSize is how many bytes the tables of a spec take. Its TableSize must be set.
func TablesSize(spec Spec) int {
	members, _ := sortedMembers(spec.Choices)
	if len(members) < 2 {
		return 0
	}
	slots := spec.TableSize
	if policyByName[spec.Policy].takesTurns() {
		cycle, _ := cycleOf(members)
		slots += int(cycle)
	}
	return 2 * slots
}
