package netwatch

import (
	"cmp"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// Offsets in struct rtmsg.
const (
	routeDstLen = 1
	routeSrcLen = 2
	routeTOS    = 3
	routeTable  = 4
	routeType   = 7
	routeFlags  = 8
)

// Offsets in struct rtnexthop.
const (
	pathFlags  = 2
	pathWeight = 3 // the weight minus one
)

const attrNexthopID = 30 // RTA_NH_ID

// preferenceRank orders the router preferences of RFC 4191 section 2.1, best
// first: medium is coded as 0, high as 1 and low as 3.
var preferenceRank = [4]uint64{1, 0, 1, 2}

// readRoutes lists the main and local tables of both families.
func readRoutes(conn *rtnl.Conn, ours []fib.Link) ([]fib.Route, error) {
	all, err := conn.Links()
	if err != nil {
		return nil, err
	}
	// The table takes the MTUs of its own links from the links themselves, so
	// that a change applies before the routes have been read again.
	mtus := map[int]int{} // by ifindex
	for _, link := range all {
		mtus[link.Index] = link.MTU
	}
	foreignMTUs := maps.Clone(mtus)
	for _, link := range ours {
		delete(foreignMTUs, link.Index)
	}
	objects, err := readNexthopObjects(conn)
	if err != nil {
		return nil, err
	}
	return rtnl.Dump(conn, "routes", unix.RTM_GETROUTE, unix.SizeofRtMsg, func(m rtnl.Message) (fib.Route, bool) {
		route, ok := objects.decodeRoute(m)
		for i := range route.Paths {
			route.Paths[i].MTU = foreignMTUs[route.Paths[i].Ifindex]
		}
		// A route that is left to the kernel has no paths, but may name its output interface.
		if mtu := mtus[int(m.Uint32(unix.RTA_OIF))]; route.Kind == fib.Kernel && mtu != 0 {
			route.MTU = min(cmp.Or(route.MTU, mtu), mtu)
		}
		return route, ok
	})
}

func isMirrored(m rtnl.Message) bool {
	table := m.Header[routeTable]
	return m.IsIP() && (table == unix.RT_TABLE_MAIN || table == unix.RT_TABLE_LOCAL) &&
		m.HeaderUint32(routeFlags)&unix.RTM_F_CLONED == 0
}

func (objects nexthopObjects) decodeRoute(m rtnl.Message) (fib.Route, bool) {
	everything := netip.IPv6Unspecified()
	if m.Header[0] == unix.AF_INET {
		everything = netip.IPv4Unspecified()
	}
	route := fib.Route{
		Prefix: netip.PrefixFrom(cmp.Or(m.Addr(unix.RTA_DST), everything), int(m.Header[routeDstLen])),
		Kind:   fib.Kernel,
		Local:  slices.Contains([]uint8{unix.RTN_LOCAL, unix.RTN_ANYCAST, unix.RTN_BROADCAST}, m.Header[routeType]),
		Source: m.Addr(unix.RTA_PREFSRC),
		MTU:    int(m.Nested(unix.RTA_METRICS).Uint32(unix.RTAX_MTU)),
	}
	if !isMirrored(m) || !route.Prefix.IsValid() {
		return fib.Route{}, false
	}
	// Local routes, and routes for a particular source or TOS, take precedence, so
	// they keep metric 0. They go to the kernel, which alone knows if they apply.
	if m.Header[routeTable] == unix.RT_TABLE_LOCAL || m.Header[routeSrcLen] != 0 || m.Header[routeTOS] != 0 {
		return route, true
	}
	route.Metric = (uint64(m.Uint32(unix.RTA_PRIORITY))+1)<<2 | preferenceRank[m.Uint8(unix.RTA_PREF)&3]
	switch m.Header[routeType] {
	case unix.RTN_UNICAST:
		if paths, supported := objects.decodePaths(m); supported {
			route.Kind, route.Paths = fib.Forward, paths
		}
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_THROW:
		route.Kind = fib.Discard
	}
	return route, true
}

// decodePaths returns a route's live paths. The route is unsupported if it does more
// than choose a next hop, for example by encapsulating.
func (objects nexthopObjects) decodePaths(m rtnl.Message) (paths []fib.Path, supported bool) {
	if id := m.Uint32(attrNexthopID); id != 0 {
		return objects.paths(id)
	}
	if !m.Has(unix.RTA_MULTIPATH) {
		path := fib.Path{Ifindex: int(m.Uint32(unix.RTA_OIF)), Gateway: gatewayOf(m)}
		return appendLive(nil, path, m.HeaderUint32(routeFlags)), !m.Has(unix.RTA_ENCAP)
	}
	for rest := m.Bytes(unix.RTA_MULTIPATH); len(rest) >= unix.SizeofRtNexthop; {
		size := min(int(binary.NativeEndian.Uint16(rest)), len(rest))
		hop, err := rtnl.Parse(rest[:size], unix.SizeofRtNexthop)
		if err != nil || hop.Has(unix.RTA_ENCAP) {
			return nil, false
		}
		path := fib.Path{Ifindex: hop.Ifindex(), Gateway: gatewayOf(hop), Weight: int(hop.Header[pathWeight]) + 1}
		paths = appendLive(paths, path, uint32(hop.Header[pathFlags]))
		rest = rest[size:]
	}
	return paths, true
}

func gatewayOf(m rtnl.Message) netip.Addr {
	const sizeofFamily = 2 // struct rtvia names a gateway of the other family
	if via := m.Bytes(unix.RTA_VIA); len(via) > sizeofFamily {
		gateway, _ := netip.AddrFromSlice(via[sizeofFamily:])
		return gateway
	}
	return m.Addr(unix.RTA_GATEWAY)
}

func appendLive(paths []fib.Path, path fib.Path, flags uint32) []fib.Path {
	if flags&unix.RTNH_F_DEAD != 0 {
		return paths
	}
	path.LinkDown = flags&unix.RTNH_F_LINKDOWN != 0
	return append(paths, path)
}
