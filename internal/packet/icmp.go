package packet

import "example.com/fwd/checksum"

// The ICMP header (RFC 792, RFC 4443).
const (
	icmpChecksum = 2
	icmpValue    = 4
	icmpSize     = 8

	// The largest errors that may be sent (RFC 1812, section 4.3.2.3; RFC 4443, section 2.4).
	maxError4 = 576
	maxError6 = 1280
)

// Problem is an ICMP error, whatever the family.
type Problem uint8

// The errors that fwd sends.
const (
	PortUnreachable Problem = iota
	TimeExceeded
	TooBig
)

// The type and code of each Problem.
var (
	problems4 = [...]uint16{PortUnreachable: 3<<8 | 3, TimeExceeded: 11 << 8, TooBig: 3<<8 | 4}
	problems6 = [...]uint16{PortUnreachable: 1<<8 | 4, TimeExceeded: 3 << 8, TooBig: 2 << 8}
)

func (p *Packet) icmpProtocol() uint8 {
	if p.Is4() {
		return ICMPv4
	}
	return ICMPv6
}

// BuildError makes the packet an ICMP error, sent by from, that quotes about.
// The mtu is 0 unless the problem is TooBig.
func (p *Packet) BuildError(problem Problem, mtu int, from Addr, about *Packet) {
	kind, room := problems6[problem], maxError6-ip6Size
	if about.Is4() {
		kind, room = problems4[problem], maxError4-ip4Size
	}
	message := p.begin(Tuple{Src: from, Dst: about.Src, Proto: about.icmpProtocol()}, min(room, icmpSize+about.Len()))
	p.Class = Control
	be.PutUint16(message, kind)
	be.PutUint32(message[icmpValue:], uint32(mtu))
	copy(message[icmpSize:], about.IP())
	p.sealICMP()
}

func (p *Packet) sealICMP() {
	field := p.Transport()[icmpChecksum:]
	be.PutUint16(field, 0)
	be.PutUint16(field, ^p.icmpSum().Fold())
}

func (p *Packet) icmpSum() checksum.Sum {
	message := p.Transport()
	if p.Is4() {
		return checksum.Sum(0).AddBytes(message)
	}
	return p.pseudoSum(len(message)).AddBytes(message)
}
