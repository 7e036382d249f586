package fib

import (
	"net/netip"
	"slices"
)

// How well an address suits as a source, worst first.
const (
	unsuitable = iota
	onOtherLink
	onSameLink
	inNextHopSubnet
	preferredByRoute
)

// Source returns the host's own address for talking to dst: the route's
// preferred source, else an address in the next hop's subnet, else one on that
// link, else any. An address of last resort comes after all others.
func (t *Table) Source(dst netip.Addr) (netip.Addr, bool) {
	if t.routes.isLocal(dst) {
		return dst, true
	}
	a, routed := t.routes.intended(dst)
	if !routed || a.kind == Discard {
		return netip.Addr{}, false
	}
	var best Address
	bestFit := unsuitable
	for _, address := range t.routes.addresses {
		if bestFit == preferredByRoute || bestFit != unsuitable && address.LastResort && !best.LastResort {
			break
		}
		if fit := a.fitness(address, dst); fit > bestFit {
			best, bestFit = address, fit
		}
	}
	return best.Prefix.Addr(), bestFit != unsuitable
}

func (a action) fitness(address Address, dst netip.Addr) int {
	addr := address.Prefix.Addr()
	switch {
	case addr == a.source:
		return preferredByRoute
	case addr.Is4() != dst.Is4(), addr.IsLoopback() != dst.IsLoopback(),
		addr.IsLinkLocalUnicast() != dst.IsLinkLocalUnicast():
		return unsuitable
	case len(a.paths) == 0 || a.paths[0].Ifindex != address.Ifindex:
		return onOtherLink
	case address.Prefix.Contains(a.paths[0].nextHop(dst).Addr):
		return inNextHopSubnet
	}
	return onSameLink
}

func (r *Routes) isLocal(addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(r.locals, addr, netip.Addr.Compare)
	return found
}
