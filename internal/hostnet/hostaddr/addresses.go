package hostaddr

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// loopbackIndex is the ifindex of lo in every network namespace.
const loopbackIndex = 1

// addressTable is the host's addresses, as read at one moment.
type addressTable struct {
	links        []fib.Link          // the dataplane interfaces
	marked       map[placement]bool  // added by us, or by a run that crashed
	ours         map[netip.Addr]bool // the addresses in marked
	foreign      map[netip.Addr]bool // all other addresses, on any interface
	subnets      bart.Table[int]     // ifindex by subnet, on dataplane interfaces
	hasIPv4      map[int]bool        // by ifindex, not counting ours
	forwardsIPv6 map[int]bool        // by ifindex, on dataplane interfaces
}

func (h *Holder) readAddressesLocked() (*addressTable, error) {
	links, err := h.conn.CurrentLinks(h.links)
	if err != nil {
		return nil, err
	}
	h.links = links
	addresses, err := h.conn.Addresses()
	if err != nil {
		return nil, err
	}
	s := &addressTable{
		links:        links,
		marked:       map[placement]bool{},
		ours:         map[netip.Addr]bool{},
		foreign:      map[netip.Addr]bool{},
		hasIPv4:      map[int]bool{},
		forwardsIPv6: map[int]bool{},
	}
	for _, link := range links {
		s.forwardsIPv6[link.Index] = forwardsIPv6(h.conn, link.Index)
	}
	for _, a := range slices.Backward(addresses) { // the first of two equal subnets wins
		addr := a.Prefix.Addr()
		_, onDataplane := findLink(links, a.Ifindex)
		// Several fwd instances can share lo, so the label says whose address it is.
		onLoopback := a.Ifindex == loopbackIndex &&
			slices.ContainsFunc(links, func(l fib.Link) bool { return a.Label == labelFor(l) })
		if isMarked(a) && (onDataplane || onLoopback) {
			s.marked[placement{addr, a.Ifindex, a.Label}], s.ours[addr] = true, true
			continue
		}
		s.foreign[addr] = true
		s.hasIPv4[a.Ifindex] = s.hasIPv4[a.Ifindex] || addr.Is4()
		if onDataplane {
			s.subnets.Insert(a.Subnet, a.Ifindex)
		}
	}
	return s, nil
}

// forwardsIPv6 reports whether the kernel acts as an IPv6 router on an interface.
func forwardsIPv6(conn *rtnl.Conn, ifindex int) bool {
	const attrIfindex, attrForwarding = 1, 2 // NETCONFA_IFINDEX and NETCONFA_FORWARDING
	query := rtnl.Message{Header: []byte{unix.AF_INET6, 0, 0, 0}}
	query.AddUint32(attrIfindex, uint32(ifindex))
	settings, err := conn.Get(unix.RTM_GETNETCONF, query) // fails for an interface without IPv6
	return err == nil && settings.Uint32(attrForwarding) != 0
}

// place chooses the interfaces for an address, and reports whether it lies in the
// subnet of one of our links.
func (s *addressTable) place(addr netip.Addr) (places []placement, inSubnet bool) {
	if ifindex, ok := s.subnets.Lookup(addr); ok {
		link, _ := findLink(s.links, ifindex)
		return []placement{placeOn(link, addr)}, true
	}
	if addr.Is6() { // NDP is answered only on the interface that has the address
		for _, link := range s.links {
			if !link.Missing {
				places = append(places, placeOn(link, addr))
			}
		}
		return places, false
	}
	// ARP is answered on every interface, so any will do that has an IPv4 address.
	// On one without, removing ours would make the kernel delete its IPv4 routes.
	for _, link := range s.links {
		if s.hasIPv4[link.Index] {
			return []placement{placeOn(link, addr)}, false
		}
	}
	if slices.ContainsFunc(s.links, func(l fib.Link) bool { return l.Missing }) {
		// With the address on lo, the kernel would reset connections as soon as the link returns.
		return nil, false
	}
	return []placement{{addr, loopbackIndex, labelFor(s.links[0])}}, false
}

func findLink(links []fib.Link, ifindex int) (fib.Link, bool) {
	for _, link := range links {
		if link.Index == ifindex {
			return link, true
		}
	}
	return fib.Link{}, false
}
