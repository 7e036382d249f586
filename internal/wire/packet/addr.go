package packet

import "net/netip"

// Addr is an IP address as two words. IPv4 is stored in its IPv4-mapped form. That form's extra
// 0xffff does not change a checksum, so most code can treat both families alike. The parser
// refuses IPv6 addresses in ::/64, which would look like IPv4.
type Addr struct {
	Hi, Lo uint64
}

const mappedPrefix = 0xffff << 32

// AddrFrom converts a valid netip.Addr.
func AddrFrom(ip netip.Addr) Addr {
	b := ip.As16()
	return Addr16(b[:])
}

// Addr4 is the IPv4 address with this number.
func Addr4(number uint32) Addr { return Addr{0, mappedPrefix | uint64(number)} }

func addr4(b []byte) Addr { return Addr4(be.Uint32(b)) }

// Addr16 reads an address from 16 bytes, in which IPv4 has its mapped form.
func Addr16(b []byte) Addr { return Addr{be.Uint64(b), be.Uint64(b[8:])} }

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 }

// IP converts a to a netip.Addr.
func (a Addr) IP() netip.Addr {
	if a.Is4() {
		var b [4]byte
		a.put4(b[:])
		return netip.AddrFrom4(b)
	}
	var b [16]byte
	a.Put16(b[:])
	return netip.AddrFrom16(b)
}

// IsUnicast reports whether a can be the source of a routed packet.
func (a Addr) IsUnicast() bool {
	if a.Is4() {
		first := byte(a.Lo >> 24)
		return first != 0 && first != 127 && first>>4 != 0xe && uint32(a.Lo) != 0xffffffff
	}
	const linkLocal = 0xfe80 >> 6
	return a.Hi>>56 != 0xff && a.Hi>>54 != linkLocal
}

func (a Addr) put4(b []byte) { be.PutUint32(b, uint32(a.Lo)) }

// Put16 writes the form that Addr16 reads.
func (a Addr) Put16(b []byte) {
	be.PutUint64(b[8:], a.Lo)
	be.PutUint64(b, a.Hi)
}
