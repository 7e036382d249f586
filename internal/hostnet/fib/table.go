// Package fib is the workers' forwarding information base: an immutable copy of the
// kernel's routes and neighbours that is read without locks or allocation.
//
// It is built in two stages. NewRoutes compiles the prefixes, which is slow for a
// large routing table. New binds the result to links and neighbours, which is quick,
// so a changed MAC does not recompile the routes.
//
// Start reading at Table.Lookup, in table.go.
package fib

import (
	"net/netip"
	"slices"
)

// MaxLinks is the number of links that Hop.Link can tell apart.
const MaxLinks = 256

// Multipliers for Fibonacci hashing, which spreads any input over the high bits.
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

// boundAction is an action whose paths are bound to links and neighbours.
type boundAction struct {
	boundPath   // used if multipath is nil
	multipath   []boundPath
	totalWeight uint32
}

// boundPath is a path bound to its link and gateway.
type boundPath struct {
	gateway          *neighbourSlot // set if there is a gateway and it is resolved
	onLink           bool           // the next hop is the destination itself, on this link
	link             uint8
	reach            Reach // the result if no resolved neighbour is found
	mtu              uint16
	cumulativeWeight uint32 // the sum of the weights up to and including this path's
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
		switch a.Kind {
		case Forward:
			t.boundActions[i] = t.bindAction(a)
		case Discard:
			t.boundActions[i].boundPath = boundPath{reach: Unreachable, mtu: MaxMTU}
		case Kernel:
			t.boundActions[i].boundPath = boundPath{reach: ViaKernel, mtu: lowestMTU(a.MTU)}
		}
	}
	return t
}

// bindAction shares the traffic among the paths that work. If none works, the traffic
// goes through the kernel, which may choose any path, so it gets the lowest MTU of
// all.
func (t *Table) bindAction(a action) boundAction {
	bound := boundAction{boundPath: boundPath{reach: ViaKernel, mtu: MaxMTU}}
	for _, p := range a.Paths {
		path, works := t.bindPath(p, a.MTU)
		bound.mtu = min(bound.mtu, path.mtu)
		if works {
			bound.totalWeight += uint32(max(p.Weight, 1))
			path.cumulativeWeight = bound.totalWeight
			bound.multipath = append(bound.multipath, path)
		}
	}
	if len(bound.multipath) == 1 {
		return boundAction{boundPath: bound.multipath[0]}
	}
	return bound
}

func (t *Table) bindPath(p Path, routeMTU int) (path boundPath, works bool) {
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
func (t *Table) Lookup(dst netip.Addr, hash uint32) Hop {
	index, ok := t.routes.trie.Lookup(dst)
	if !ok {
		return Hop{Reach: Unreachable, MTU: MaxMTU}
	}
	bound := &t.boundActions[index]
	path := &bound.boundPath
	if bound.multipath != nil {
		path = bound.pick(hash)
	}
	return t.follow(path, dst)
}

func (t *Table) follow(path *boundPath, dst netip.Addr) (hop Hop) {
	next := path.gateway
	if path.onLink {
		next = t.neighbours.slot(keyOf(dst), path.link)
	}
	if next == nil || next.hop.Reach != Direct {
		return Hop{Reach: path.reach, MTU: path.mtu}
	}
	next.markUsed()
	hop = next.hop
	hop.MTU = path.mtu
	return hop
}

func (a *boundAction) pick(hash uint32) *boundPath {
	point := uint32(uint64(hash*goldenRatio32) * uint64(a.totalWeight) >> 32)
	i := 0
	for a.multipath[i].cumulativeWeight <= point {
		i++
	}
	return &a.multipath[i]
}

// Multipath reports whether Lookup's answer for dst depends on the hash.
func (t *Table) Multipath(dst netip.Addr) bool {
	index, ok := t.routes.trie.Lookup(dst)
	return ok && t.boundActions[index].multipath != nil
}
