package fib

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// OnLink returns the link on which dst is reached without a gateway, if there is one.
// A link that is down still counts for the subnets that it last had.
func (t *Table) OnLink(dst netip.Addr) (link int, ok bool) {
	a, routed := t.routes.lookupAssumingLinksUp(dst)
	if !routed || a.Kind != Forward {
		return 0, false
	}
	for _, p := range a.Paths {
		if _, ours := t.linkOf(p.Ifindex); !ours || p.Gateway.IsValid() {
			return 0, false
		}
	}
	first, _ := t.linkOf(a.Paths[0].Ifindex)
	return int(first), true
}

// Describe says how dst is reached, in words for an operator.
func (t *Table) Describe(dst netip.Addr) string {
	a, routed := t.routes.lookupAssumingLinksUp(dst)
	switch {
	case !routed || a.Kind == Discard:
		return "no route"
	case t.IsLocal(dst):
		return "local"
	case a.Kind == Kernel:
		return "through the kernel"
	}
	paths := make([]string, len(a.Paths))
	for i, p := range a.Paths {
		paths[i] = t.describePath(p, dst)
	}
	return strings.Join(paths, ", ")
}

func (t *Table) describePath(p Path, dst netip.Addr) string {
	link, ours := t.linkOf(p.Ifindex)
	if !ours {
		return "through the kernel (not a dataplane interface)"
	}
	state := "unresolved"
	if s := t.neighbours.slot(keyOf(p.nextHop(dst).Addr), link); s.hop.Reach == Direct {
		state = net.HardwareAddr(s.hop.MAC[:]).String()
	} else if !t.Links[link].Up {
		state = "link down"
	}
	if p.Gateway.IsValid() {
		return fmt.Sprintf("via %s (%s) on %s", p.Gateway, state, t.Links[link].Name)
	}
	return state + " on " + t.Links[link].Name
}

// Locals returns every address of the host, on any interface, sorted. The
// caller must not change the slice.
func (t *Table) Locals() []netip.Addr { return t.routes.locals }

// IsLocal reports whether addr is one of Locals.
func (t *Table) IsLocal(addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(t.routes.locals, addr, netip.Addr.Compare)
	return found
}

// DeliversLocally reports whether the kernel may deliver a packet for dst to this
// host.
func (t *Table) DeliversLocally(dst netip.Addr) bool {
	index, ok := t.routes.trie.Lookup(dst)
	return ok && t.routes.actions[index].Local
}

// RangeBits are the lengths of the ranges of clients around addr that offload can tell apart,
// the widest first.
func RangeBits(addr netip.Addr) [4]int {
	if addr.Is4() {
		return [...]int{8, 16, 24, 32}
	}
	return [...]int{24, 48, 64, 128}
}

// Uniform reports whether the same next hops lead to all of a range whose length is one of RangeBits.
func (t *Table) Uniform(clients netip.Prefix) bool {
	index, routed := t.routes.trie.Lookup(clients.Addr())
	onLink := func(p Path) bool { return !p.Gateway.IsValid() }
	return clients.IsSingleIP() || routed && !t.routes.split[clients] && !slices.ContainsFunc(t.routes.actions[index].Paths, onLink)
}

// Paths returns a next hop towards dst for each unit of its paths' weights, or nil if those are
// more than most. Lookup scales a hash to an index of this list.
func (t *Table) Paths(dst netip.Addr, most int) (hops []Hop) {
	index, _ := t.routes.trie.Lookup(dst)
	bound := &t.boundActions[index]
	if bound.multipath == nil {
		return []Hop{t.Lookup(dst, 0)}
	}
	for i := 0; i < len(bound.multipath) && int(bound.totalWeight) <= most; i++ {
		path := &bound.multipath[i]
		hops = append(hops, slices.Repeat([]Hop{t.follow(path, dst)}, int(path.cumulativeWeight)-len(hops))...)
	}
	return hops
}

// SubnetOf is like OnLink, but also finds the link of an address that this host has.
func (t *Table) SubnetOf(addr netip.Addr) (link int, ok bool) {
	if !t.IsLocal(addr) {
		return t.OnLink(addr)
	}
	for _, own := range t.routes.addresses {
		if own.LastResort {
			break // these come last, and may be thousands of VIPs
		}
		if at, ours := t.linkOf(own.Ifindex); ours && !own.Prefix.IsSingleIP() && own.Prefix.Contains(addr) {
			return int(at), true
		}
	}
	return 0, false
}

// Gateways returns the gateways of all routes.
func (t *Table) Gateways() map[netip.Addr]bool {
	gateways := map[netip.Addr]bool{}
	for _, a := range t.routes.actions {
		for _, p := range a.Paths {
			if p.Gateway.IsValid() {
				gateways[p.Gateway] = true
			}
		}
	}
	return gateways
}
