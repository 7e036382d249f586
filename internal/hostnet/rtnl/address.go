package rtnl

import (
	"cmp"
	"net/netip"

	"golang.org/x/sys/unix"
)

// AttrAddressProtocol is IFA_PROTO, which Linux has had since 5.18.
const AttrAddressProtocol = 11

// Address is an IP address on an interface.
type Address struct {
	Prefix   netip.Prefix // the address itself, with the length of its subnet
	Subnet   netip.Prefix // the peer's subnet, if the address is point-to-point
	Ifindex  int
	Flags    uint8 // the first eight IFA_F flags
	Scope    uint8
	Protocol uint8  // IFA_PROTO: identifies what added the address
	Label    string // IPv4 only
	Metric   uint32
}

// Addresses lists the addresses on all interfaces.
func (c *Conn) Addresses() ([]Address, error) {
	return Dump(c, "addresses", unix.RTM_GETADDR, unix.SizeofIfAddrmsg, decodeAddress)
}

func decodeAddress(m Message) (Address, bool) {
	local, peer, length := m.Addr(unix.IFA_LOCAL), m.Addr(unix.IFA_ADDRESS), int(m.Header[1])
	a := Address{
		Prefix:   netip.PrefixFrom(cmp.Or(local, peer), length),
		Subnet:   netip.PrefixFrom(cmp.Or(peer, local), length).Masked(),
		Ifindex:  m.Ifindex(),
		Flags:    m.Header[2],
		Scope:    m.Header[3],
		Protocol: m.Uint8(AttrAddressProtocol),
		Label:    m.Text(unix.IFA_LABEL),
		Metric:   m.Uint32(unix.IFA_RT_PRIORITY),
	}
	return a, m.IsIP() && a.Prefix.IsValid()
}
