package fib

import (
	"net/netip"
	"slices"
)

// MaxLinks is the number of links that Hop.Link can tell apart.
const MaxLinks = 256

// Multiplying by these spreads any input over the high bits.
const (
	goldenRatio32 = 0x9e3779b1
	goldenRatio64 = 0x9e3779b97f4a7c15
)

// Table answers where a packet goes next. It is safe for concurrent use.
// Addresses given to it must not be IPv4-mapped.
type Table struct {
	Links []Link // in the order of dataplane.interfaces

	portMTUs     [MaxLinks]uint16
	routes       *Routes
	boundActions []boundAction // one for each of the routes' actions
	neighbours   neighbourTable
}

// boundAction is an action bound to links and neighbours.
type boundAction struct {
	boundPath   // the only one, unless there are several
	multipath   []boundPath
	totalWeight uint32
}

// boundPath is a path bound to its link and gateway.
type boundPath struct {
	gateway          *neighbourSlot // set if there is a gateway and it is resolved
	onLink           bool           // the destination itself is the neighbour, on link
	link             uint8
	reach            Reach // the answer if neither of the above applies
	mtu              uint16
	cumulativeWeight uint32 // the sum of the weights up to and including this exit's
}

// New binds routes to at most MaxLinks links and to the neighbours on them. Its
// cost does not depend on the number of prefixes. Nothing is Direct on a link
// that is not Up.
func New(links []Link, routes *Routes, neighbours []Neighbour) *Table {
	t := &Table{
		Links:        slices.Clone(links),
		routes:       routes,
		boundActions: make([]boundAction, len(routes.actions)),
		neighbours:   newNeighbourTable(len(neighbours)),
	}
	for _, link := range links {
		t.portMTUs[link.Port] = max(t.portMTUs[link.Port], uint16(min(max(link.MTU, link.Parent.MTU), MaxMTU)))
	}
	for _, n := range neighbours {
		if link, ok := t.linkOf(n.Ifindex); ok && links[link].Up {
			key := keyOf(n.Addr)
			s := t.neighbours.slot(key, link)
			s.key, s.hop = key, Hop{MAC: n.MAC, Link: link, Reach: Direct}
		}
	}
	for i, a := range routes.actions {
		switch a.kind {
		case Forward:
			t.boundActions[i] = t.bindAction(a)
		case Discard:
			t.boundActions[i].boundPath = boundPath{reach: Unreachable, mtu: MaxMTU}
		case Kernel:
			t.boundActions[i].boundPath = boundPath{reach: ViaKernel, mtu: lowestMTU(a.mtu)}
		}
	}
	return t
}

// bindAction shares the traffic among the paths that work. If none does, the kernel
// gets it, and may choose any of them.
func (t *Table) bindAction(a action) boundAction {
	c := boundAction{boundPath: boundPath{reach: ViaKernel, mtu: MaxMTU}}
	for _, p := range a.paths {
		e, works := t.bindPath(p, a.mtu)
		c.mtu = min(c.mtu, e.mtu)
		if works {
			c.totalWeight += uint32(max(p.Weight, 1))
			e.cumulativeWeight = c.totalWeight
			c.multipath = append(c.multipath, e)
		}
	}
	if len(c.multipath) == 1 {
		return boundAction{boundPath: c.multipath[0]}
	}
	return c
}

func (t *Table) bindPath(p Path, routeMTU int) (e boundPath, works bool) {
	link, ours := t.linkOf(p.Ifindex)
	if !ours {
		return boundPath{reach: ViaKernel, mtu: lowestMTU(routeMTU, p.MTU)}, true
	}
	mtu := lowestMTU(routeMTU, t.Links[link].MTU)
	if !p.Gateway.IsValid() {
		return boundPath{onLink: true, link: link, mtu: mtu}, t.Links[link].Up
	}
	gateway := t.neighbours.slot(keyOf(p.Gateway), link)
	return boundPath{gateway: gateway, mtu: mtu}, gateway.hop.Reach == Direct
}

func (t *Table) linkOf(ifindex int) (uint8, bool) {
	i := slices.IndexFunc(t.Links, func(l Link) bool { return l.Index == ifindex })
	return uint8(i), i >= 0
}

// PortMTU is the size of the largest packet that a port's device receives.
func (t *Table) PortMTU(port uint8) int { return int(t.portMTUs[port]) }

// Lookup returns the next hop towards dst and marks it as used. Hash chooses
// among the paths of a multipath route by their weights, skipping those whose
// link is down or whose gateway is unresolved.
func (t *Table) Lookup(dst netip.Addr, hash uint32) (hop Hop) {
	index, ok := t.routes.trie.Lookup(dst)
	if !ok {
		return Hop{Reach: Unreachable, MTU: MaxMTU}
	}
	c := &t.boundActions[index]
	e := &c.boundPath
	if c.multipath != nil {
		e = c.pick(hash)
	}
	next := e.gateway
	if e.onLink {
		next = t.neighbours.slot(keyOf(dst), e.link)
	}
	if next == nil || next.hop.Reach != Direct {
		return Hop{Reach: e.reach, MTU: e.mtu}
	}
	next.markUsed()
	hop = next.hop
	hop.MTU = e.mtu
	return hop
}

func (c *boundAction) pick(hash uint32) *boundPath {
	point := uint32(uint64(hash*goldenRatio32) * uint64(c.totalWeight) >> 32)
	i := 0
	for c.multipath[i].cumulativeWeight <= point {
		i++
	}
	return &c.multipath[i]
}

// Multipath reports whether Lookup's answer for dst depends on the hash.
func (t *Table) Multipath(dst netip.Addr) bool {
	index, ok := t.routes.trie.Lookup(dst)
	return ok && t.boundActions[index].multipath != nil
}
