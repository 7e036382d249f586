package plan

import (
	"net/netip"
	"slices"

	"example.com/fwd/internal/snapshot"
)

// ProbePath is one way for a probe to reach a member as a client's packet would.
type ProbePath struct {
	Proto    uint8
	From     netip.Addr
	VIP      netip.AddrPort
	Answerer netip.AddrPort // the source of the reply
}

// ProbePaths lists a path for each listener that leads to a member. It is safe
// for concurrent use.
func (p *Plan) ProbePaths(id uint32) (paths []ProbePath) {
	if int(id) >= len(p.view.Members) || p.view.Members[id] == nil {
		return nil
	}
	m := p.view.Members[id]
	u := p.uses[m.Pool]
	for i := 0; u != nil && i < len(u.probed); i++ {
		b := u.probed[i]
		if b.Addr.Is4() != m.Addr.Is4() {
			continue
		}
		vip := netip.AddrPortFrom(b.Addr, b.FirstPort)
		path := ProbePath{Proto: b.proto, VIP: vip, Answerer: vip}
		path.From, _ = p.Snapshot.Routes.Source(m.Addr)
		if b.mode == snapshot.FullNAT {
			if at := slices.IndexFunc(p.snat, func(a netip.Addr) bool { return a.Is4() == m.Addr.Is4() }); at >= 0 {
				path.From = p.snat[at]
			}
		}
		if b.mode.Translates() {
			path.Answerer = netip.AddrPortFrom(m.Addr, b.FirstPort)
			if m.Port != 0 {
				path.Answerer = netip.AddrPortFrom(m.Addr, m.Port)
			}
		}
		if path.From.IsValid() {
			paths = append(paths, path)
		}
	}
	return paths
}
