package site

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
)

// The AS numbers of a fleet that speaks BGP.
const (
	RouterASN = 65000
	FleetASN  = 65001
)

// LeaveRoutingToBGP has the router drop traffic for a VIP that nobody announces.
func (f *Fleet) LeaveRoutingToBGP() error { return f.Router.Blackhole(VIPNet) }

// BGPSection returns the bgp section for sessions with the router in the given families.
func (f *Fleet) BGPSection(families ...Family) Keys {
	var peers []Keys
	for _, address := range f.Router.Addrs.Strings(families...) {
		peers = append(peers, Keys{"address": address, "asn": RouterASN})
	}
	return Keys{"asn": FleetASN, "peers": peers}
}

// nextHops reads the router's kernel route to the routed VIP.
func (f *Fleet) nextHops(family Family) (hops []netip.Addr, err error) {
	var routes []netlink.Route
	err = f.Router.Do(func() (err error) {
		filter := &netlink.Route{Dst: lab.IPNet(f.VIP.HostPrefixes()[family])}
		routes, err = netlink.RouteListFiltered([...]int{netlink.FAMILY_V4, netlink.FAMILY_V6}[family], filter, netlink.RT_FILTER_DST)
		return err
	})
	for _, route := range routes {
		for _, hop := range append(route.MultiPath, &netlink.NexthopInfo{Gw: route.Gw}) {
			if addr, ok := netip.AddrFromSlice(hop.Gw); ok {
				hops = append(hops, addr.Unmap())
			}
		}
	}
	slices.SortFunc(hops, netip.Addr.Compare)
	return hops, err
}

// CheckRoute fails unless the router's route to the VIP leads to exactly these members.
func (f *Fleet) CheckRoute(family Family, members ...*Member) error {
	want := slices.SortedFunc(slices.Values(MemberAddrs(members, family)), netip.Addr.Compare)
	hops, err := f.nextHops(family)
	if err == nil && !slices.Equal(hops, want) {
		return fmt.Errorf("the router sends %s to %v, not to %v", f.VIP[family], hops, want)
	}
	return err
}

// FleetSection returns the fleet section with which a member joins the others.
func (f *Fleet) FleetSection(m *Member, family Family) Keys {
	var peers []string
	for _, peer := range f.Members {
		peers = append(peers, peer.Addrs[family].String())
	}
	return Keys{"fleet": Keys{"listen": m.Addrs[family].String(), "peers": peers, "key": strings.Repeat("5a", 32)}}
}
