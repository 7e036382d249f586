package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/steer"
)

// maxProbed is how many of a pool's listeners a path check covers.
const maxProbed = 16

// poolUse is how listeners use one pool.
type poolUse struct {
	groups []listenerGroup
	probed []listenerKey
}

// listenerGroup is the listeners of one mode, protocol and family.
type listenerGroup struct {
	mode       snapshot.Mode
	proto      uint8
	is4        bool
	ports      steer.Ports
	configured bool // some of them are in the configuration
}

// reaches reports whether the path's packets can go to a backend.
func (p *listenerGroup) reaches(backend netip.Addr) bool {
	return p.mode == snapshot.Tunnel || p.is4 == backend.Is4()
}

func (u *poolUse) add(b listenerKey, configured bool) {
	at := slices.IndexFunc(u.groups, func(p listenerGroup) bool { return p.mode == b.mode && p.proto == b.proto && p.is4 == b.Addr.Is4() })
	if at < 0 {
		at, u.groups = len(u.groups), append(u.groups, listenerGroup{mode: b.mode, proto: b.proto, is4: b.Addr.Is4(), ports: steer.Ports{}})
	}
	u.groups[at].ports.Add(b.FirstPort, b.LastPort)
	u.groups[at].configured = u.groups[at].configured || configured
	if configured && len(u.probed) < maxProbed {
		u.probed = append(u.probed, b)
	}
}

// groupsReaching yields the paths that lead to a backend. A nil use has none.
func (u *poolUse) groupsReaching(backend netip.Addr) func(func(*listenerGroup) bool) {
	return func(yield func(*listenerGroup) bool) {
		for i := 0; u != nil && i < len(u.groups); i++ {
			if p := &u.groups[i]; p.reaches(backend) && !yield(p) {
				return
			}
		}
	}
}

func (u *poolUse) hasTunnel() bool {
	return u != nil && slices.ContainsFunc(u.groups, func(p listenerGroup) bool { return p.mode == snapshot.Tunnel })
}

// crossesFamilies reports whether a tunnel takes the other family to a backend.
func (u *poolUse) crossesFamilies(backend netip.Addr) bool {
	return u != nil && slices.ContainsFunc(u.groups, func(p listenerGroup) bool { return p.mode == snapshot.Tunnel && p.is4 != backend.Is4() })
}

type poolUses = map[string]*poolUse

func addUse(all poolUses, b listenerKey, configured bool) {
	if all[b.pool] == nil {
		all[b.pool] = &poolUse{}
	}
	all[b.pool].add(b, configured)
}

func (ls *listeners) uses() poolUses {
	all := poolUses{}
	for l := range ls.all {
		addUse(all, l.listenerKey, !l.retired)
	}
	return all
}
