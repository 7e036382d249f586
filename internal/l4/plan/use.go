package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/steer"
)

// maxProbed is how many of a pool's listeners a path check covers.
const maxProbed = 16

// use is how listeners use one pool.
type use struct {
	paths  []path
	probed []binding
}

// path is the listeners of one mode, protocol and family.
type path struct {
	mode    snapshot.Mode
	proto   uint8
	is4     bool
	ports   steer.Ports
	current bool // some of them are in the configuration
}

// reaches reports whether the path's packets can go to a backend.
func (p *path) reaches(backend netip.Addr) bool {
	return p.mode == snapshot.Tunnel || p.is4 == backend.Is4()
}

func (u *use) add(b binding, current bool) {
	at := slices.IndexFunc(u.paths, func(p path) bool { return p.mode == b.mode && p.proto == b.proto && p.is4 == b.Addr.Is4() })
	if at < 0 {
		at, u.paths = len(u.paths), append(u.paths, path{mode: b.mode, proto: b.proto, is4: b.Addr.Is4(), ports: steer.Ports{}})
	}
	u.paths[at].ports.Add(b.FirstPort, b.LastPort)
	u.paths[at].current = u.paths[at].current || current
	if current && len(u.probed) < maxProbed {
		u.probed = append(u.probed, b)
	}
}

// pathsTo yields the paths that lead to a backend. A nil use has none.
func (u *use) pathsTo(backend netip.Addr) func(func(*path) bool) {
	return func(yield func(*path) bool) {
		for i := 0; u != nil && i < len(u.paths); i++ {
			if p := &u.paths[i]; p.reaches(backend) && !yield(p) {
				return
			}
		}
	}
}

func (u *use) tunnels() bool {
	return u != nil && slices.ContainsFunc(u.paths, func(p path) bool { return p.mode == snapshot.Tunnel })
}

// crosses reports whether a tunnel takes the other family to a backend.
func (u *use) crosses(backend netip.Addr) bool {
	return u != nil && slices.ContainsFunc(u.paths, func(p path) bool { return p.mode == snapshot.Tunnel && p.is4 != backend.Is4() })
}

type uses = map[string]*use

func addUse(all uses, b binding, current bool) {
	if all[b.pool] == nil {
		all[b.pool] = &use{}
	}
	all[b.pool].add(b, current)
}

func (ls *listeners) uses() uses {
	all := uses{}
	for l := range ls.all {
		addUse(all, l.binding, !l.retired)
	}
	return all
}
