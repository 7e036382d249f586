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

	routes     *Routes
	choices    []choice // one for each of the routes' actions
	neighbours neighbourSet
}

// choice is an action bound to links and neighbours.
type choice struct {
	exit         // the only one, unless there are several
	several      []exit
	totalWeights uint32
}

// exit is a path bound to its link and gateway.
type exit struct {
	gateway *neighbourSlot // set if there is a gateway and it is resolved
	onLink  bool           // the destination itself is the neighbour, on link
	link    uint8
	reach   Reach  // the answer if neither of the above applies
	bound   uint32 // the sum of the weights up to and including this exit's
}

// New binds routes to at most MaxLinks links and to the neighbours on them. Its
// cost does not depend on the number of prefixes. Nothing is Direct on a link
// that is not Up.
func New(links []Link, routes *Routes, neighbours []Neighbour) *Table {
	t := &Table{
		Links:      slices.Clone(links),
		routes:     routes,
		choices:    make([]choice, len(routes.actions)),
		neighbours: newNeighbourSet(len(neighbours)),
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
			t.choices[i] = t.bind(a.paths)
		case Discard:
			t.choices[i].reach = Unreachable
		case Kernel:
			t.choices[i].reach = ViaKernel
		}
	}
	return t
}

// bind shares the traffic among the paths that work. If none does, the kernel
// gets it.
func (t *Table) bind(paths []Path) choice {
	var c choice
	for _, p := range paths {
		if e, works := t.exitOf(p); works {
			c.totalWeights += uint32(max(p.Weight, 1))
			e.bound = c.totalWeights
			c.several = append(c.several, e)
		}
	}
	if len(c.several) == 1 {
		return choice{exit: c.several[0]}
	}
	return c
}

func (t *Table) exitOf(p Path) (e exit, works bool) {
	link, ours := t.linkOf(p.Ifindex)
	switch {
	case !ours:
		return exit{reach: ViaKernel}, true
	case !p.Gateway.IsValid():
		return exit{onLink: true, link: link}, t.Links[link].Up
	}
	gateway := t.neighbours.slot(keyOf(p.Gateway), link)
	return exit{gateway: gateway}, gateway.hop.Reach == Direct
}

func (t *Table) linkOf(ifindex int) (uint8, bool) {
	i := slices.IndexFunc(t.Links, func(l Link) bool { return l.Index == ifindex })
	return uint8(i), i >= 0
}

// Lookup returns the next hop towards dst and marks it as used. Hash chooses
// among the paths of a multipath route by their weights, skipping those whose
// link is down or whose gateway is unresolved.
func (t *Table) Lookup(dst netip.Addr, hash uint32) Hop {
	index, ok := t.routes.trie.Lookup(dst)
	if !ok {
		return Hop{Reach: Unreachable}
	}
	c := &t.choices[index]
	e := &c.exit
	if c.several != nil {
		e = c.pick(hash)
	}
	if e.gateway != nil {
		return e.gateway.use()
	}
	if e.onLink {
		if s := t.neighbours.slot(keyOf(dst), e.link); s.hop.Reach == Direct {
			return s.use()
		}
	}
	return Hop{Reach: e.reach}
}

func (c *choice) pick(hash uint32) *exit {
	point := uint32(uint64(hash*goldenRatio32) * uint64(c.totalWeights) >> 32)
	i := 0
	for c.several[i].bound <= point {
		i++
	}
	return &c.several[i]
}
