package pool

import (
	"slices"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/maglev"
)

// The groups of a pool.
const (
	ipv4 = iota
	ipv6
	bothFamilies // for tunnels, and only while the pool has both
	groupCount
)

var groupNames = [groupCount]string{"IPv4", "IPv6", "both"}

// group is the set of a pool's members that a listener chooses among. Each group fails
// over to its backups, and applies the panic threshold, on its own.
type group struct {
	active    bool
	panicking bool
	spec      balance.Spec
	picker    *balance.Picker

	prepared *balance.Tables // by Prepare, for the next View
	wanted   *balance.Spec   // what spec should be, while its tables are built beside the control goroutine
	built    *balance.Spec   // an earlier wanted, with its tables
	queued   bool            // it is in Manager.postponed, or being built for
}

func (mem *member) in(g int) bool { return g == bothFamilies || g == mem.family() }

func (p *pool) hasFamily(f int) bool {
	return slices.ContainsFunc(p.members, func(mem *member) bool { return !mem.removed && mem.family() == f })
}

// tunnelGroup is the group that tunnels choose from.
func (p *pool) tunnelGroup() int {
	switch has4, has6 := p.hasFamily(ipv4), p.hasFamily(ipv6); {
	case has4 && has6:
		return bothFamilies
	case has6:
		return ipv6
	}
	return ipv4
}

// activateGroups activates the groups that listeners need. A group that replaces another
// inherits its tables and its turn.
func (p *pool) activateGroups() {
	active := [groupCount]bool{ipv4: true, ipv6: true}
	if use := p.config.Tunnels; use != nil && p.tunnelGroup() == bothFamilies {
		active = [groupCount]bool{use.WithIPv4, use.WithIPv6, true}
	}
	before := p.groups
	for g := range p.groups {
		if active[g] && !before[g].active {
			p.groups[g].spec, p.groups[g].picker = balance.Spec{}, previousPicker(&before, g)
		}
		p.groups[g].active = active[g]
	}
}

// previousPicker returns the picker that chose among group g's members before g became
// active.
func previousPicker(before *[groupCount]group, g int) *balance.Picker {
	switch {
	case g != bothFamilies:
		return before[bothFamilies].picker
	case len(before[ipv4].spec.Choices) > 0:
		return before[ipv4].picker
	}
	return before[ipv6].picker
}

func (mem *member) choice() balance.Choice {
	return balance.Choice{
		ID: mem.id, Name: mem.address, Weight: uint32(mem.entry.Weight * mem.weightPercent),
		MaxConnections: mem.entry.MaxConnections, MaxRate: uint32(mem.entry.MaxRequestsPerSecond), Load: mem.load, Home: mem.clients.home,
	}
}

func (p *pool) spec(g int) balance.Spec {
	spec := balance.Spec{Policy: p.config.Policy, TableSize: p.config.TableSize, Affinity: p.affinity}
	configured := 0
	for _, mem := range p.members {
		if !mem.in(g) || mem.removed {
			continue
		}
		configured++
		if mem.selectedIn[g] {
			spec.Choices = append(spec.Choices, mem.choice())
		}
	}
	// The size depends on the configured members, not on the healthy ones. Otherwise one
	// backend's failure could resize the table and move every flow.
	if spec.TableSize == 0 {
		spec.TableSize = maglev.SizeFor(configured)
	}
	return spec
}
