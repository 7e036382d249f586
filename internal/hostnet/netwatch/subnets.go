package netwatch

import (
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// trackSubnets returns the on-link subnets of our links, and separately those whose
// link is down. The kernel deletes such a link's routes and IPv6 addresses, so its
// known subnets are carried over until it is up again.
func trackSubnets(known []fib.Subnet, links []fib.Link, routes []fib.Route, addresses []rtnl.Address) (all, down []fib.Subnet) {
	up := make(map[int]bool, len(links))
	for _, link := range links {
		up[link.Index] = link.Up
	}
	seen := map[fib.Subnet]bool{}
	add := func(subnet fib.Subnet) {
		isUp, ours := up[subnet.Ifindex]
		if !ours || seen[subnet] || subnet.Prefix.Addr().Is6() && subnet.Prefix.Addr().IsLinkLocalUnicast() {
			return
		}
		seen[subnet] = true
		all = append(all, subnet)
		if !isUp {
			down = append(down, subnet)
		}
	}
	for _, subnet := range known {
		if !up[subnet.Ifindex] {
			add(subnet)
		}
	}
	for _, route := range routes {
		hasGateway := slices.ContainsFunc(route.Paths, func(p fib.Path) bool { return p.Gateway.IsValid() })
		if route.Kind == fib.Forward && len(route.Paths) > 0 && !hasGateway {
			add(fib.Subnet{Prefix: route.Prefix, Ifindex: route.Paths[0].Ifindex})
		}
	}
	for _, address := range addresses { // the only source for a link that was never up
		if !up[address.Ifindex] && !address.Subnet.IsSingleIP() {
			add(fib.Subnet{Prefix: address.Subnet, Ifindex: address.Ifindex})
		}
	}
	return all, down
}

// sourceAddresses marks as LastResort the addresses that the kernel avoids as a
// source. Those include the VIPs that fwd holds, which are deprecated or of host
// scope.
func sourceAddresses(addresses []rtnl.Address) []fib.Address {
	sources := make([]fib.Address, len(addresses))
	for i, a := range addresses {
		sources[i] = fib.Address{
			Prefix:     a.Prefix,
			Ifindex:    a.Ifindex,
			LastResort: a.Flags&(unix.IFA_F_DEPRECATED|unix.IFA_F_TENTATIVE) != 0 || a.Scope == unix.RT_SCOPE_HOST,
		}
	}
	return sources
}
