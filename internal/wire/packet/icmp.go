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

// ICMPError is an ICMP error, whatever the family.
type ICMPError uint8

// The errors that fwd sends.
const (
	PortUnreachable ICMPError = iota
	TimeExceeded
	TooBig
)

// The type and code of each ICMPError.
var (
	icmpTypeCode4 = [...]uint16{PortUnreachable: 3<<8 | 3, TimeExceeded: 11 << 8, TooBig: 3<<8 | 4}
	icmpTypeCode6 = [...]uint16{PortUnreachable: 1<<8 | 4, TimeExceeded: 3 << 8, TooBig: 2 << 8}
)

func (p *Packet) icmpProtocol() uint8 {
	if p.Is4() {
		return ICMPv4
	}
	return ICMPv6
}

// BuildICMPError makes the packet an ICMP error, with the source from, that quotes offender. The
// mtu must be 0 unless the error is TooBig.
func (p *Packet) BuildICMPError(icmpError ICMPError, mtu int, from Addr, offender *Packet) {
	typeCode, room := icmpTypeCode6[icmpError], maxError6-ip6Size
	if offender.Is4() {
		typeCode, room = icmpTypeCode4[icmpError], maxError4-ip4Size
	}
	message := p.begin(Tuple{Src: from, Dst: offender.Src, Proto: offender.icmpProtocol()}, min(room, icmpSize+offender.Len()))
	p.Class = ICMP
	be.PutUint16(message, typeCode)
	be.PutUint32(message[icmpValue:], uint32(mtu))
	copy(message[icmpSize:], offender.IP())
	p.setICMPChecksum()
}

func (p *Packet) setICMPChecksum() {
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

// IsICMPError reports whether an ICMP packet has a valid checksum and quotes another packet: it is
// Destination Unreachable, Packet Too Big, Time Exceeded or Parameter Problem.
func (p *Packet) IsICMPError() bool {
	message := p.Transport()
	if len(message) < icmpSize || p.icmpSum().Fold() != 0xffff {
		return false
	}
	if p.Is4() {
		return message[0] == 3 || message[0] == 11 || message[0] == 12
	}
	return message[0] >= 1 && message[0] <= 4
}

// IsPortUnreachable reports whether an ICMP packet is a valid Port Unreachable error.
func (p *Packet) IsPortUnreachable() bool {
	want := icmpTypeCode6[PortUnreachable]
	if p.Is4() {
		want = icmpTypeCode4[PortUnreachable]
	}
	return p.IsICMPError() && be.Uint16(p.Transport()) == want
}

// ReportedMTU returns the MTU in an ICMP error, and whether the error is TooBig.
func (p *Packet) ReportedMTU() (int, bool) {
	message := p.Transport()
	if p.Is4() {
		return int(be.Uint16(message[icmpValue+2:])), be.Uint16(message) == icmpTypeCode4[TooBig]
	}
	return int(min(be.Uint32(message[icmpValue:]), MaxSize)), message[0] == byte(icmpTypeCode6[TooBig]>>8)
}

// SetReportedMTU changes the MTU in a TooBig error. SetICMPAddresses must follow, to repair the
// checksum.
func (p *Packet) SetReportedMTU(mtu int) { be.PutUint32(p.Transport()[icmpValue:], uint32(mtu)) }

// SetICMPAddresses rewrites an ICMP error's addresses. It recomputes the whole checksum, because
// the quoted packet may have been rewritten too.
func (p *Packet) SetICMPAddresses(src, dst Addr) {
	p.setAddresses(src, dst)
	p.setICMPChecksum()
}
