package packet

import "example.com/fwd/checksum"

// The IPv4 header (RFC 791).
const (
	ip4TOS      = 1
	ip4Length   = 2
	ip4ID       = 4
	ip4Fragment = 6
	ip4TTL      = 8
	ip4Protocol = 9
	ip4Checksum = 10
	ip4Src      = 12
	ip4Dst      = 16
	ip4Size     = 20

	ip4DontFragment  = 0x4000
	ip4MoreFragments = 0x2000
	ip4OffsetMask    = 0x1fff

	optionEnd         = 0
	optionNop         = 1
	optionLooseRoute  = 131
	optionStrictRoute = 137
)

func (p *Packet) parse4() Fault {
	ip := p.IP()
	if len(ip) < ip4Size {
		return Malformed
	}
	size, length := int(ip[0]&0xf)*4, int(be.Uint16(ip[ip4Length:]))
	if ip[0]>>4 != 4 || size < ip4Size || length < size || length > len(ip) {
		return Malformed
	}
	sum := checksum.Sum(be.Uint64(ip)).Add(be.Uint64(ip[8:])).Add(uint64(be.Uint32(ip[16:])))
	if size > ip4Size {
		if fault := checkOptions(ip[ip4Size:size]); fault != OK {
			return fault
		}
		sum = sum.AddBytes(ip[ip4Size:size])
	}
	if sum.Fold() != 0xffff {
		return BadChecksum
	}
	p.Src, p.Dst, p.Proto = addr4(ip[ip4Src:]), addr4(ip[ip4Dst:]), ip[ip4Protocol]
	p.Trans, p.End = p.Net+size, p.Net+length
	if be.Uint16(ip[ip4Fragment:])&(ip4MoreFragments|ip4OffsetMask) != 0 {
		p.Class, p.SrcPort, p.DstPort = Fragment, 0, 0
		return OK
	}
	return p.parseTransport()
}

// checkOptions refuses source routes. Such a packet's destination field is not its final
// destination, so translating it would break its checksum (RFC 7126, sections 4.3 and 4.4).
func checkOptions(options []byte) Fault {
	for len(options) > 0 && options[0] != optionEnd {
		size := optionSize(options)
		if size == 0 {
			return Malformed
		}
		if options[0] == optionLooseRoute || options[0] == optionStrictRoute {
			return SourceRouted
		}
		options = options[size:]
	}
	return OK
}

// optionSize is the size of the first IPv4 or TCP option, or 0 if it is broken.
func optionSize(options []byte) int {
	if options[0] == optionNop {
		return 1
	}
	if len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
		return 0
	}
	return int(options[1])
}

func setIPv4Checksum(header []byte) {
	be.PutUint16(header[ip4Checksum:], 0)
	be.PutUint16(header[ip4Checksum:], checksum.Of(header))
}
