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
	MaxRate        uint32 // picks a second; 0: no limit
	Load           *Load  // required
	Home           *Home  // required with an Affinity
}

func (c Choice) member() member {
	return member{load: c.Load, id: c.ID, weight: c.Weight, rate: c.MaxRate, limit: int32(min(max(c.MaxConnections, 0), math.MaxInt32))}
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
	// Affinity is nil without persistence.
	Affinity *Affinity
	// Draining backends get only the flows of persistent clients that have one open there.
	Draining []Choice
	// Ready is tables from NewTables. They are used if they fit.
	Ready Tables
}

// NewPicker builds the successor of previous, which may be nil and stays
// usable. The two share the round-robin position, and their tables when names,
// weights and size are unchanged.
func NewPicker(spec Spec, previous *Picker) *Picker {
	if previous == nil {
		previous = &Picker{turn: new(turnCounter)}
	}
	p := &Picker{policy: policyByName[spec.Policy], turn: previous.turn, affinity: spec.Affinity}
	members, backends := sortedMembers(spec.Choices)
	p.members, p.Tables = members, buildTables(spec, members, backends, previous.Tables, spec.Ready)
	for _, c := range spec.Draining {
		p.draining = append(p.draining, c.member())
	}
	all := slices.Concat(p.members, p.draining)

	// A draining backend's new flow is counted under the lock that shows its client's other flow
	// to be open. So the load is never seen at 0 in between, which would end the drain.
	p.usesLoad = p.policy == leastConn || p.policy == twoChoices || len(p.draining) > 0 ||
		slices.ContainsFunc(p.members, func(m member) bool { return m.limit > 0 || m.rate > 0 })
	for _, m := range all {
		wasWatched := m.load.watched.Swap(p.usesLoad)
		if p.usesLoad && !wasWatched {
			m.load.Flows() // adds the workers' own counts to Active
		}
	}
	if p.affinity != nil {
		p.homes = newHomes(spec, all)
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
		members[i] = c.member()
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
