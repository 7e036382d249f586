package fib

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"strconv"

	"github.com/gaissmai/bart"
)

// neverForwarded are the prefixes that are left to the kernel whatever the routes say.
// They include IPv6 link-local addresses, which do not identify a link.
var neverForwarded = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/32"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::/127"),
	netip.MustParsePrefix("fe80::/10"),
	netip.MustParsePrefix("ff00::/8"),
}

// action is a route without its prefix and metric. A million routes share a few actions, so
// only the actions need to be bound to neighbours.
type action Route

// kernelAction is the index of the action for the host's own addresses and for
// neverForwarded.
const kernelAction = 0

// Routes is the part of a Table that is costly to build and does not depend on
// neighbours. It is immutable, and tables share it.
type Routes struct {
	trie        bart.Fast[uint32]     // indexes actions
	split       map[netip.Prefix]bool // the ranges of RangeBits that have a longer route within
	actions     []action
	downSubnets bart.Table[int] // ifindex by subnet
	addresses   []Address       // those of last resort at the end
	locals      []netip.Addr
}

// NewRoutes compiles a routing table and the host's addresses. downSubnets are the
// last known subnets of links that are down. OnLink, Source and Describe take them
// into account, and Lookup does not.
func NewRoutes(routes []Route, addresses []Address, downSubnets ...Subnet) *Routes {
	r := &Routes{split: map[netip.Prefix]bool{}, actions: []action{kernelAction: {Kind: Kernel, Local: true}}}
	r.insert(routes)
	for _, prefix := range neverForwarded {
		r.add(prefix, kernelAction)
	}
	for _, subnet := range downSubnets {
		r.downSubnets.Insert(subnet.Prefix, subnet.Ifindex)
	}
	var lastResort []Address
	for _, address := range addresses {
		addr := address.Prefix.Addr()
		r.add(netip.PrefixFrom(addr, addr.BitLen()), kernelAction)
		r.locals = append(r.locals, addr)
		if address.LastResort {
			lastResort = append(lastResort, address)
		} else {
			r.addresses = append(r.addresses, address)
		}
	}
	r.addresses = append(r.addresses, lastResort...)
	slices.SortFunc(r.locals, netip.Addr.Compare)
	r.locals = slices.Clip(slices.Compact(r.locals))
	return r
}

func (r *Routes) add(prefix netip.Prefix, action uint32) {
	r.trie.Insert(prefix, action)
	for _, bits := range RangeBits(prefix.Addr()) {
		if bits < prefix.Bits() {
			r.split[netip.PrefixFrom(prefix.Addr(), bits).Masked()] = true
		}
	}
}

// insert adds the best route to each prefix.
func (r *Routes) insert(routes []Route) {
	best := make(map[netip.Prefix]*Route, len(routes))
	for i := range routes {
		route := &routes[i]
		if route.Kind == Forward && len(route.Paths) == 0 || isNeverForwarded(route.Prefix) {
			continue
		}
		prefix := route.Prefix.Masked()
		if earlier := best[prefix]; earlier == nil || route.betterThan(earlier) {
			best[prefix] = route
		}
	}
	known := map[string]uint32{}
	var key []byte
	for i := range routes { // in the given order, so that equal input compiles to equal Routes
		route := &routes[i]
		if best[route.Prefix.Masked()] != route {
			continue
		}
		key = appendActionKey(key[:0], route)
		index, ok := known[string(key)]
		if !ok {
			index = uint32(len(r.actions))
			known[string(key)] = index
			r.actions = append(r.actions, newAction(route))
		}
		r.add(route.Prefix, index)
	}
}

func isNeverForwarded(prefix netip.Prefix) bool {
	return slices.ContainsFunc(neverForwarded, func(p netip.Prefix) bool {
		return p.Bits() <= prefix.Bits() && p.Contains(prefix.Addr())
	})
}

func newAction(route *Route) action {
	a := action{Kind: route.Kind, Local: route.Local, Source: route.Source, MTU: route.MTU, Paths: slices.Clone(route.Paths)}
	if route.hasCarrier() {
		a.Paths = slices.DeleteFunc(a.Paths, func(p Path) bool { return p.LinkDown })
	}
	return a
}

// appendActionKey encodes every field that newAction reads, so that routes with equal
// keys can share an action.
func appendActionKey(key []byte, route *Route) []byte {
	key = append(route.Source.AppendTo(append(key, byte(route.Kind))), 0)
	key = strconv.AppendBool(binary.AppendVarint(key, int64(route.MTU)), route.Local)
	for _, p := range route.Paths {
		key = append(p.Gateway.AppendTo(key), 0)
		key = binary.AppendVarint(key, int64(p.Ifindex))
		key = binary.AppendVarint(key, int64(p.Weight))
		key = binary.AppendVarint(key, int64(p.MTU))
		if p.LinkDown {
			key = append(key, 1)
		}
	}
	return key
}

// Equal reports whether both were compiled from the same effective routes and
// addresses, given in the same order.
func (r *Routes) Equal(other *Routes) bool {
	return reflect.DeepEqual(r.actions, other.actions) &&
		slices.Equal(r.addresses, other.addresses) &&
		r.downSubnets.Equal(&other.downSubnets) &&
		r.trie.Equal(&other.trie)
}

// Gateways lists the gateways of all routes. One may appear more than once.
func (r *Routes) Gateways() []NextHop {
	var gateways []NextHop
	for _, a := range r.actions {
		for _, p := range a.Paths {
			if a.Kind == Forward && p.Gateway.IsValid() {
				gateways = append(gateways, NextHop{p.Gateway, p.Ifindex})
			}
		}
	}
	return gateways
}

// AppendNextHops appends every neighbour that may take a packet for dst.
func (r *Routes) AppendNextHops(hops []NextHop, dst netip.Addr) []NextHop {
	if index, ok := r.trie.Lookup(dst); ok && r.actions[index].Kind == Forward {
		for _, p := range r.actions[index].Paths {
			hops = append(hops, p.nextHop(dst))
		}
	}
	return hops
}

// lookupAssumingLinksUp returns the action for dst as it would be with every link up.
func (r *Routes) lookupAssumingLinksUp(dst netip.Addr) (action, bool) {
	host := netip.PrefixFrom(dst, dst.BitLen())
	matched, index, routed := r.trie.LookupPrefixLPM(host)
	subnet, ifindex, onDownLink := r.downSubnets.LookupPrefixLPM(host)
	if onDownLink && (!routed || subnet.Bits() > matched.Bits()) {
		return action{Paths: []Path{{Ifindex: ifindex}}}, true
	}
	return r.actions[index], routed
}
