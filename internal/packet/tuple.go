// Package packet parses, rewrites and builds IP packets in place. Nothing in
// it allocates.
package packet

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"example.com/fwd/checksum"
)

var be = binary.BigEndian

// IP protocol numbers.
const (
	ICMPv4 = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
)

// Addr is an IP address as two words. IPv4 is held in its IPv4-mapped form,
// whose extra word of ones adds nothing to a checksum, so that most code need
// not tell the families apart. The parser refuses IPv6 addresses in ::/64.
type Addr struct {
	Hi, Lo uint64
}

const mappedPrefix = 0xffff << 32

// AddrFrom converts a valid netip.Addr.
func AddrFrom(ip netip.Addr) Addr {
	b := ip.As16()
	return addr16(b[:])
}

// Addr4 is the IPv4 address with this number.
func Addr4(number uint32) Addr { return Addr{0, mappedPrefix | uint64(number)} }

func addr4(b []byte) Addr  { return Addr4(be.Uint32(b)) }
func addr16(b []byte) Addr { return Addr{be.Uint64(b), be.Uint64(b[8:])} }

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
	a.put16(b[:])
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

func (a Addr) put16(b []byte) {
	be.PutUint64(b[8:], a.Lo)
	be.PutUint64(b, a.Hi)
}

// Tuple names one direction of a flow.
type Tuple struct {
	Src, Dst         Addr
	SrcPort, DstPort uint16
	Proto            uint8
}

// NewTuple builds a tuple from two endpoints of one family.
func NewTuple(proto uint8, src, dst netip.AddrPort) Tuple {
	return Tuple{AddrFrom(src.Addr()), AddrFrom(dst.Addr()), src.Port(), dst.Port(), proto}
}

// Source is the sending endpoint.
func (t *Tuple) Source() netip.AddrPort { return netip.AddrPortFrom(t.Src.IP(), t.SrcPort) }

// Destination is the receiving endpoint.
func (t *Tuple) Destination() netip.AddrPort { return netip.AddrPortFrom(t.Dst.IP(), t.DstPort) }

// Reverse is the tuple of the opposite direction.
func (t *Tuple) Reverse() Tuple { return Tuple{t.Dst, t.Src, t.DstPort, t.SrcPort, t.Proto} }

func (t Tuple) String() string {
	name := "tcp"
	if t.Proto == UDP {
		name = "udp"
	} else if t.Proto != TCP {
		name = fmt.Sprint("protocol ", t.Proto)
	}
	return fmt.Sprint(name, " ", t.Source(), " > ", t.Destination())
}

func (t *Tuple) ports() uint32 { return uint32(t.SrcPort)<<16 | uint32(t.DstPort) }

func (t *Tuple) addressSum() checksum.Sum {
	return checksum.Sum(t.Src.Hi).Add(t.Src.Lo).Add(t.Dst.Hi).Add(t.Dst.Lo)
}

// pseudoSum is the sum of the pseudo-header for a segment of the given length.
func (t *Tuple) pseudoSum(length int) checksum.Sum {
	return t.addressSum().Add(uint64(t.Proto) + uint64(length))
}
