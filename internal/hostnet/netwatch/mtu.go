package netwatch

import (
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// interfaceMTUs maps ifindexes to MTUs. foreign leaves out the table's own links: the
// table takes their MTUs from the links, so that a change applies before the routes
// have been read again.
type interfaceMTUs struct {
	all, foreign map[int]int
}

func newInterfaceMTUs(all []rtnl.Interface, ours []fib.Link) interfaceMTUs {
	m := interfaceMTUs{map[int]int{}, map[int]int{}}
	for _, link := range all {
		m.all[link.Index], m.foreign[link.Index] = link.MTU, link.MTU
	}
	for _, link := range ours {
		delete(m.foreign, link.Index)
	}
	return m
}

// apply adds to a route the interface MTUs that the table cannot know. A route that is
// left to the kernel has no paths, but may name its output interface, oif.
func (m interfaceMTUs) apply(route *fib.Route, oif int) {
	for i := range route.Paths {
		route.Paths[i].MTU = m.foreign[route.Paths[i].Ifindex]
	}
	if mtu := m.all[oif]; route.Kind == fib.Kernel && mtu != 0 && (route.MTU == 0 || mtu < route.MTU) {
		route.MTU = mtu
	}
}
