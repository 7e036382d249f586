package packet

import (
	"fmt"
	"math/bits"
	"net/netip"

	"example.com/fwd/checksum"
)

// IP protocol numbers.
const (
	ICMPv4 = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
)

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

func (t *Tuple) addressSum() checksum.Sum { return sumOf(t.Src.Hi, t.Src.Lo, t.Dst.Hi, t.Dst.Lo) }

// sumOf adds four words in one chain of carries.
func sumOf(a, b, c, d uint64) checksum.Sum {
	sum, carry := bits.Add64(a, b, 0)
	sum, carry = bits.Add64(sum, c, carry)
	sum, carry = bits.Add64(sum, d, carry)
	sum, _ = bits.Add64(sum, 0, carry)
	return checksum.Sum(sum)
}

// pseudoSum is the sum of the pseudo-header for a segment of the given length.
func (t *Tuple) pseudoSum(length int) checksum.Sum {
	return t.addressSum().Add(uint64(t.Proto) + uint64(length))
}
