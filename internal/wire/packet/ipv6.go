package packet

// The IPv6 header and its extensions (RFC 8200).
const (
	ip6Length   = 4
	ip6Next     = 6
	ip6HopLimit = 7
	ip6Src      = 8
	ip6Dst      = 24
	ip6Size     = 40

	extHopByHop    = 0
	extRouting     = 43
	extFragment    = 44
	extDestination = 60

	fragmentHeaderSize = 8
	ip6OffsetMask      = 0xfff8
	ip6MoreFragments   = 1

	// maxExtensions is also the steering program's limit.
	maxExtensions = 8
)

func (p *Packet) parse6() Fault {
	ip := p.IP()
	if len(ip) < ip6Size || ip[0]>>4 != 6 {
		return Malformed
	}
	length := ip6Size + int(be.Uint16(ip[ip6Length:]))
	p.Src, p.Dst = Addr16(ip[ip6Src:]), Addr16(ip[ip6Dst:])
	if length > len(ip) || p.Src.Is4() || p.Dst.Is4() {
		return Malformed
	}
	p.Proto, p.Trans, p.End = ip[ip6Next], p.Net+ip6Size, p.Net+length
	if p.Proto != TCP && p.Proto != UDP {
		chain, fault := walkExtensions(ip[:length])
		if fault != OK {
			return fault
		}
		p.Proto, p.Trans = ip[chain.lastNext], p.Net+chain.end
		if chain.fragment {
			p.Class, p.SrcPort, p.DstPort = Fragment, 0, 0
			return OK
		}
	}
	return p.parseTransport()
}

// extensionChain describes the headers in front of the transport header, or
// those up to and including the header that makes the packet a fragment.
type extensionChain struct {
	end          int
	lastNext     int // where the last header keeps its Next Header field
	previousNext int // the same for the header before it
	fragment     bool
}

func walkExtensions(ip []byte) (extensionChain, Fault) {
	chain := extensionChain{end: ip6Size, lastNext: ip6Next}
	for count := 0; !chain.fragment; count++ {
		kind := ip[chain.lastNext]
		if !isExtension(kind) {
			break
		}
		header := ip[chain.end:]
		if len(header) < 8 || count == maxExtensions || kind == extHopByHop && count > 0 {
			return chain, Malformed
		}
		size := extensionSize(kind, header)
		switch {
		case kind == extFragment:
			// An atomic fragment is a whole packet (RFC 6946).
			chain.fragment = be.Uint16(header[2:])&(ip6OffsetMask|ip6MoreFragments) != 0
		case kind == extRouting && header[3] != 0:
			return chain, SourceRouted
		}
		if size > len(header) {
			return chain, Malformed
		}
		chain.previousNext, chain.lastNext, chain.end = chain.lastNext, chain.end, chain.end+size
	}
	return chain, OK
}

func isExtension(kind uint8) bool {
	return kind == extHopByHop || kind == extRouting || kind == extFragment || kind == extDestination
}

func extensionSize(kind uint8, header []byte) int {
	if kind == extFragment {
		return fragmentHeaderSize
	}
	return 8 + 8*int(header[1])
}
