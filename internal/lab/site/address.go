package site

import "net/netip"

// Family is an IP version. It indexes Addrs and Subnet.
type Family int

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// Families lists both families.
var Families = []Family{IPv4, IPv6}

func (f Family) String() string { return [...]string{"ipv4", "ipv6"}[f] }

// Other returns the family that f is not.
func (f Family) Other() Family { return IPv6 - f }

// Addrs is one address of each family.
type Addrs [2]netip.Addr

// Port returns the address of a family with a port.
func (a Addrs) Port(family Family, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(a[family], port)
}

// HostPrefixes returns the addresses as /32 and /128.
func (a Addrs) HostPrefixes() Subnet {
	return Subnet{netip.PrefixFrom(a[IPv4], 32), netip.PrefixFrom(a[IPv6], 128)}
}

// Subnet is one prefix of each family.
type Subnet [2]netip.Prefix

func subnet(v4, v6 string) Subnet {
	return Subnet{netip.MustParsePrefix(v4), netip.MustParsePrefix(v6)}
}

// Host returns the subnet's nth addresses.
func (s Subnet) Host(n byte) (addrs Addrs) {
	for family, prefix := range s {
		bytes := prefix.Addr().AsSlice()
		bytes[len(bytes)-1] = n
		addrs[family], _ = netip.AddrFromSlice(bytes)
	}
	return addrs
}

// The subnets of a site.
var (
	AnyNet    = subnet("0.0.0.0/0", "::/0")
	ClientNet = subnet("198.51.100.0/24", "2001:db8:c::/64")
	FrontNet  = subnet("10.0.1.0/24", "2001:db8:1::/64") // only when two-armed
	ServerNet = subnet("10.0.0.0/24", "2001:db8::/64")
	FarNet    = subnet("10.0.2.0/24", "2001:db8:2::/64")    // only in a tunnel mode
	VIPNet    = subnet("192.0.2.0/24", "2001:db8:100::/64") // on no link: routed to the balancer
)

// The host numbers: the last byte of a host's address in its subnet.
const (
	RouterNumber       = 1
	BalancerNumber     = 2
	GatewayNumber      = 3
	clientNumber       = 2
	routedVIPNumber    = 10
	firstBackendNumber = 11
	onLinkVIPNumber    = 100
	snatNumber         = 200
)
