package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/steer"
)

// poolUse describes the listeners that send to one pool.
type poolUse struct {
	followsHandshakes bool
	groups            []listenerGroup
	// The first listeners of each kind, for probes.
	singlePorts, ranges []listenerKey
}

// listenerGroup is a pool's listeners that share a mode, a protocol and an address family.
type listenerGroup struct {
	mode       snapshot.Mode
	proto      uint8
	is4        bool
	ports      steer.Ports
	configured bool // some of them are in the configuration
}

// poolUses is indexed by pool name.
type poolUses map[string]*poolUse

func (all poolUses) add(key listenerKey, configured bool) {
	u := all[key.pool]
	if u == nil {
		u = &poolUse{}
		all[key.pool] = u
	}
	at := slices.IndexFunc(u.groups, func(g listenerGroup) bool {
		return g.mode == key.mode && g.proto == key.proto && g.is4 == key.Addr.Is4()
	})
	if at < 0 {
		at, u.groups = len(u.groups), append(u.groups, listenerGroup{mode: key.mode, proto: key.proto, is4: key.Addr.Is4(), ports: steer.Ports{}})
	}
	u.groups[at].ports.Add(key.FirstPort, key.LastPort)
	u.groups[at].configured = u.groups[at].configured || configured
	probed := &u.singlePorts
	if key.FirstPort != key.LastPort {
		probed = &u.ranges
	}
	if configured && len(*probed) < config.MaxCheckedPorts {
		*probed = append(*probed, key)
	}
}

// groupsReaching yields the groups whose packets can reach a backend: those of its family, and
// tunnels. A nil poolUse has none.
func (u *poolUse) groupsReaching(backend netip.Addr) func(func(*listenerGroup) bool) {
	return func(yield func(*listenerGroup) bool) {
		for i := 0; u != nil && i < len(u.groups); i++ {
			g := &u.groups[i]
			if g.mode != snapshot.Tunnel && g.is4 != backend.Is4() {
				continue
			}
			if !yield(g) {
				return
			}
		}
	}
}

func (u *poolUse) hasTunnel() bool {
	return u != nil && slices.ContainsFunc(u.groups, func(g listenerGroup) bool { return g.mode == snapshot.Tunnel })
}

// crossesFamilies reports whether a tunnel carries the other address family to a backend.
func (u *poolUse) crossesFamilies(backend netip.Addr) bool {
	return u != nil && slices.ContainsFunc(u.groups, func(g listenerGroup) bool { return g.mode == snapshot.Tunnel && g.is4 != backend.Is4() })
}

func (ls *listeners) uses() poolUses {
	all := poolUses{}
	for l := range ls.all {
		all.add(l.listenerKey, !l.retired)
		all[l.pool].followsHandshakes = all[l.pool].followsHandshakes || followsHandshakes(l.service)
	}
	return all
}
