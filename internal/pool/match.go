package pool

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"example.com/fwd/internal/config"
)

const (
	maxListed = 10  // names in an error
	maxTyped  = 300 // bytes; no backend's name is longer
)

// match is what a pool and backend name in a command refer to.
type match struct {
	pool    *pool
	target  string // a source's key, an SRV record's target or a member's address
	source  string // the key of the one that it belongs to; empty if the target has been removed
	members []*member
}

// Resolve returns the key of the backend that a command names, perhaps without its port. The
// command may also mean one of the other keys. What is unknown is returned as it was typed.
func (m *Manager) Resolve(poolName, typed string, others []string) (string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	keys := slices.Clone(others)
	if p := m.pools[poolName]; p != nil {
		m.refreshLocked(p)
		for _, s := range p.sources {
			keys = append(keys, s.key)
		}
		for _, mem := range p.members {
			keys = append(append(append(keys, mem.address), mem.entry.names()...), mem.sources...)
		}
	}
	key, err := config.ResolveBackend(typed, keys)
	if err == nil && !slices.Contains(keys, key) {
		return typed, nil
	}
	return key, err
}

func (m *Manager) matchLocked(poolName, backend string) (match, error) {
	p := m.pools[poolName]
	if p == nil {
		return match{}, fmt.Errorf("no pool is named %.*q; %s", maxTyped, poolName, suggest(poolName, slices.Sorted(maps.Keys(m.pools))))
	}
	m.refreshLocked(p)
	found := match{pool: p, target: config.BackendKey(backend)}
	if slices.ContainsFunc(p.sources, func(s *source) bool { return s.key == found.target }) {
		found.source = found.target
	}
	for _, mem := range p.members {
		if mem.address == found.target || slices.Contains(mem.entry.names(), found.target) || slices.Contains(mem.sources, found.target) {
			found.members = append(found.members, mem)
			if found.source == "" && !mem.removed {
				found.source = mem.entry.source
			}
		}
	}
	if found.source == "" && len(found.members) == 0 {
		return match{}, fmt.Errorf("pool %s has no backend %.*q; %s", poolName, maxTyped, backend, suggest(found.target, p.backendNames()))
	}
	return found, nil
}

func (p *pool) backendNames() []string {
	var all []string
	for _, s := range p.sources {
		all = append(all, s.Name)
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

// SourceOf returns the key of the source that yields an address, or "". last is set if the pool has
// no other address of that family.
func (m *Manager) SourceOf(pool, address string) (source string, last bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	found, _ := m.matchLocked(pool, address) // an unknown one has no source
	if found.source == "" || len(found.members) != 1 || found.members[0].address != found.target {
		return "", false
	}
	family := found.members[0].family()
	return found.source, count(found.pool.members, func(mem *member) bool { return !mem.removed && mem.family() == family }) == 1
}
