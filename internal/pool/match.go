package pool

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	maxListed = 10  // names in an error
	maxTyped  = 300 // bytes; no backend's name is longer
)

// match is what a pool and backend name in a command refer to.
type match struct {
	pool    *pool
	target  string // an entry's key or a member's address
	entry   *entry // nil if the target has been removed
	members []*member
}

func (m *Manager) matchLocked(poolName, backend string) (match, error) {
	p := m.pools[poolName]
	if p == nil {
		return match{}, fmt.Errorf("no pool is named %.*q; %s", maxTyped, poolName, suggest(poolName, slices.Sorted(maps.Keys(m.pools))))
	}
	m.refreshLocked(p)
	found := match{pool: p, target: canonical(backend)}
	if i := slices.IndexFunc(p.entries, func(e entry) bool { return e.key == found.target }); i >= 0 {
		found.entry = &p.entries[i]
	}
	for _, mem := range p.members {
		if mem.address == found.target || mem.entry.key == found.target || slices.Contains(mem.sources, found.target) {
			found.members = append(found.members, mem)
			if found.entry == nil && !mem.removed {
				found.entry = &mem.entry
			}
		}
	}
	if found.entry == nil && len(found.members) == 0 {
		return match{}, fmt.Errorf("pool %s has no backend %.*q; %s", poolName, maxTyped, backend, suggest(found.target, p.backendNames()))
	}
	return found, nil
}

// canonical maps every spelling of a backend to the same text.
func canonical(backend string) string {
	host, port := strings.TrimSpace(backend), uint16(0)
	if before, after, err := net.SplitHostPort(host); err == nil {
		if number, err := strconv.ParseUint(after, 10, 16); err == nil && number > 0 {
			host, port = before, uint16(number)
		}
	}
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return addressKey(netip.AddrPortFrom(addr.Unmap(), port))
	}
	return hostKey(host, port)
}

func (p *pool) backendNames() []string {
	var all []string
	for _, e := range p.entries {
		all = append(all, e.Name)
	}
	for _, mem := range p.members {
		if mem.removed || mem.entry.Host != "" {
			all = append(all, mem.address)
		}
	}
	return all
}

// suggest lists the known names for an error message, the closest to the typed one first.
func suggest(typed string, known []string) string {
	if len(known) == 0 {
		return "there are none"
	}
	typed = strings.ToLower(typed[:min(len(typed), maxTyped)])
	distance := make(map[string]int, len(known))
	for _, name := range known {
		if host, _, err := net.SplitHostPort(name); err != nil || host != typed {
			distance[name] = levenshtein.ComputeDistance(typed, strings.ToLower(name))
		}
	}
	slices.SortStableFunc(known, func(a, b string) int { return distance[a] - distance[b] })
	list := "choose from " + strings.Join(known[:min(len(known), maxListed)], ", ")
	if len(known) > maxListed {
		list += fmt.Sprintf(" and %d more that fwd status shows", len(known)-maxListed)
	}
	return list
}
