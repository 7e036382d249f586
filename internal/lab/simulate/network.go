package simulate

import (
	"cmp"
	"net/netip"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
)

// The ports of the simulated host. They also index Network.
const (
	Front = iota
	Back
)

const firstIfindex = 2

// Link holds the settings of one of the host's two interfaces.
type Link struct {
	MTU  int // 0: 1500
	VLAN uint16
	// Routers is how many more equal next hops, of weights 2, 3 and so on, lead to the remote network.
	Routers int
}

// Network is the host's two links, by port:
//
//	anywhere -- router -- Front         Back -- router -- 10.2.0.0/16
//	                 192.0.2.1/24     10.1.0.1/16         fd00:2::/64
//	             2001:db8:a::1/64     fd00:1::1/64
//
// The routers and every on-link backend that was ever configured are resolved.
type Network [2]Link

var sides = [...]struct {
	name    string
	subnets [2]subnet // IPv4, IPv6
}{
	Front: {"front", [2]subnet{newSubnet("192.0.2.1/24", "192.0.2.254", "0.0.0.0/0"), newSubnet("2001:db8:a::1/64", "2001:db8:a::fffe", "::/0")}},
	Back:  {"back", [2]subnet{newSubnet("10.1.0.1/16", "10.1.255.254", "10.2.0.0/16"), newSubnet("fd00:1::1/64", "fd00:1::fffe", "fd00:2::/64")}},
}

type subnet struct {
	local, remote netip.Prefix
	router        netip.Addr
}

func newSubnet(local, router, remote string) subnet {
	return subnet{netip.MustParsePrefix(local), netip.MustParsePrefix(remote), netip.MustParseAddr(router)}
}

// PortMAC is the host's own address on a port.
func PortMAC(port uint8) [6]byte { return [6]byte{6, 0, 0, 0, 0, 1 + port} }

// NeighbourMAC is the address of an on-link host.
func NeighbourMAC(addr netip.Addr) [6]byte {
	b := addr.As16()
	return [6]byte{2, b[0], b[12], b[13], b[14], b[15]}
}

// Router returns the gateway on a port, in the same family as addr.
func Router(port uint8, addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return sides[port].subnets[0].router
	}
	return sides[port].subnets[1].router
}

func (n Network) routes(pools []config.Pool) *fib.Table {
	var (
		links      []fib.Link
		routes     []fib.Route
		addresses  []fib.Address
		neighbours []fib.Neighbour
	)
	for port, side := range sides {
		link := fib.Link{
			Name: side.name, Index: firstIfindex + port, MAC: PortMAC(uint8(port)), Up: true,
			MTU: cmp.Or(n[port].MTU, 1500), Port: uint8(port), VLAN: n[port].VLAN,
		}
		if link.VLAN != 0 {
			link.Parent = fib.Device{Name: side.name + "-trunk", Index: 12 + port, MTU: link.MTU}
		}
		links = append(links, link)
		for _, s := range side.subnets {
			paths, routers := []fib.Path{{Ifindex: link.Index, Gateway: s.router}}, []netip.Addr{s.router}
			for i := range n[port].Routers {
				routers = append(routers, routers[i].Prev())
				paths = append(paths, fib.Path{Ifindex: link.Index, Gateway: routers[i+1], Weight: i + 2})
			}
			addresses = append(addresses, fib.Address{Prefix: s.local, Ifindex: link.Index})
			routes = append(routes,
				fib.Route{Prefix: s.local.Masked(), Paths: []fib.Path{{Ifindex: link.Index}}},
				fib.Route{Prefix: netip.PrefixFrom(s.local.Masked().Addr(), s.router.BitLen()), Kind: fib.Kernel, Local: true}, // a router's anycast address
				fib.Route{Prefix: s.remote, Paths: paths})
			for _, addr := range append(backendsIn(pools, s.local), routers...) {
				neighbours = append(neighbours, fib.Neighbour{NextHop: fib.NextHop{Addr: addr, Ifindex: link.Index}, MAC: NeighbourMAC(addr)})
			}
		}
	}
	return fib.New(links, fib.NewRoutes(routes, addresses), neighbours)
}

func backendsIn(pools []config.Pool, prefix netip.Prefix) (found []netip.Addr) {
	for _, pool := range pools {
		for _, backend := range pool.Backends {
			if prefix.Contains(backend.Addr) {
				found = append(found, backend.Addr)
			}
		}
	}
	return found
}
