package balance

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/maglev"
)

// Choice is a backend that may take new flows.
type Choice struct {
	ID uint32
	// Name places the backend in the Maglev table. Balancers agree only if it
	// is unique in the pool and the same on all of them.
	Name           string
	Weight         uint32 // 0: as if it were not listed
	MaxConnections int    // 0: no limit
	Load           *Load  // required
}

// Spec describes a Picker.
type Spec struct {
	Policy Policy
	// TableSize should not follow the backends' health, because a change of
	// size moves every hash. When it is 0, or maglev refuses it for these
	// choices, maglev.SizeFor decides.
	TableSize int
	// Choices may come in any order. The first maglev.MaxBackends by name count.
	Choices []Choice
	// Affinity is nil without persistence. Share it only along one chain of pickers,
	// each built from the last, or one chain for each family of clients. Unrelated
	// pickers would overwrite each other's entries.
	Affinity *Affinity
	// Ready is tables from NewTables. They are used if they fit.
	Ready Tables
}

// NewPicker builds the successor of previous, which may be nil and stays
// usable. The two share the round-robin position, and their tables when names,
// weights and size are unchanged. A backend keeps its persistent clients only
// if previous had it too, under the same name and ID.
func NewPicker(spec Spec, previous *Picker) *Picker {
	if previous == nil {
		previous = &Picker{turn: new(turnCounter)}
	}
	p := &Picker{policy: policyByName[spec.Policy], turn: previous.turn, affinity: spec.Affinity}
	members, backends := sortedMembers(spec.Choices)
	p.members, p.Tables = members, buildTables(spec, members, backends, previous.Tables, spec.Ready)
	if len(p.members) == 0 {
		return p
	}

	p.usesLoad = p.policy == leastConn || p.policy == twoChoices || slices.ContainsFunc(p.members, func(m member) bool { return m.limit > 0 })
	for _, m := range p.members {
		wasWatched := m.load.watched.Swap(p.usesLoad)
		if p.usesLoad && !wasWatched {
			m.load.Flows() // adds the workers' own counts to Active
		}
	}
	if p.affinity != nil {
		p.epochs = newEpochTable(p, previous)
	}
	return p
}

// sortedMembers drops the choices of weight 0, sorts the rest by name, and makes the
// names unique, as maglev requires.
func sortedMembers(choices []Choice) ([]member, []maglev.Backend) {
	choices = slices.DeleteFunc(slices.Clone(choices), func(c Choice) bool { return c.Weight == 0 })
	slices.SortFunc(choices, func(a, b Choice) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	})
	choices = choices[:min(len(choices), maglev.MaxBackends)]

	members := make([]member, len(choices))
	backends := make([]maglev.Backend, len(choices))
	used := make(map[string]bool, len(choices))
	for i, c := range choices {
		// Two DNS names can resolve to one address; neither may be lost.
		for used[c.Name] {
			c.Name += "#" + strconv.FormatUint(uint64(c.ID), 10)
		}
		used[c.Name] = true
		limit := int32(min(max(c.MaxConnections, 0), math.MaxInt32))
		members[i] = member{load: c.Load, id: c.ID, weight: c.Weight, limit: limit}
		backends[i] = maglev.Backend{Name: c.Name, Weight: c.Weight}
	}
	return members, backends
}

// newTable falls back on the default size, because DNS can grow a pool past
// the size that its configuration was checked with.
func newTable(backends []maglev.Backend, size int) *maglev.Table {
	table, err := maglev.New(backends, size)
	if err != nil {
		table, err = maglev.New(backends, maglev.SizeFor(len(backends)))
	}
	if err != nil {
		panic(err) // sortedMembers has ruled out every cause but the size
	}
	return table
}
