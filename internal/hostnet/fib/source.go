package fib

import (
	"math/bits"
	"net/netip"
)

// The scores of a candidate source address, worst first. They are 256 apart, so
// that an IPv6 address can add the number of bits in which it matches the destination.
const (
	unsuitable = iota << 8
	onOtherLink
	onSameLink
	inNextHopSubnet
	preferredByRoute
)

// Source returns the host's own address for talking to dst. In order of preference
// that is the route's preferred source, an IPv4 address in the next hop's subnet, an
// address on that link, or any other. Among IPv6 addresses the longest match wins (RFC
// 6724 section 5, rules 5 and 8), which also pairs unique local with unique local and
// global with global. A LastResort address comes after all others.
func (t *Table) Source(dst netip.Addr) (netip.Addr, bool) {
	if t.IsLocal(dst) {
		return dst, true
	}
	a, routed := t.routes.lookupAssumingLinksUp(dst)
	if !routed || a.Kind == Discard {
		return netip.Addr{}, false
	}
	var best Address
	bestScore := unsuitable
	for _, address := range t.routes.addresses {
		if bestScore == preferredByRoute || bestScore != unsuitable && address.LastResort && !best.LastResort {
			break
		}
		if score := a.sourceScore(address, dst); score > bestScore {
			best, bestScore = address, score
		}
	}
	return best.Prefix.Addr(), bestScore != unsuitable
}

func (a action) sourceScore(address Address, dst netip.Addr) int {
	addr := address.Prefix.Addr()
	switch {
	case addr == a.Source:
		return preferredByRoute
	case addr.Is4() != dst.Is4(), addr.IsLoopback() != dst.IsLoopback(),
		addr.IsLinkLocalUnicast() != dst.IsLinkLocalUnicast():
		return unsuitable
	case len(a.Paths) == 0 || a.Paths[0].Ifindex != address.Ifindex:
		return onOtherLink + matchingBits(address.Prefix, dst)
	case dst.Is4() && address.Prefix.Contains(a.Paths[0].nextHop(dst).Addr):
		return inNextHopSubnet
	}
	return onSameLink + matchingBits(address.Prefix, dst)
}

// matchingBits is the length of the common prefix, up to the source's prefix length.
// It is 0 for IPv4.
func matchingBits(source netip.Prefix, dst netip.Addr) int {
	if dst.Is4() {
		return 0
	}
	a, b := keyOf(source.Addr()), keyOf(dst)
	matching := bits.LeadingZeros64(a.high ^ b.high)
	if matching == 64 {
		matching += bits.LeadingZeros64(a.low ^ b.low)
	}
	return min(matching, source.Bits())
}
