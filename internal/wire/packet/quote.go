package packet

// ParseQuote makes p the packet that an ICMP error quotes. The two share a buffer. A quote may end
// 8 bytes into the transport header, so of a Segment's methods only Translate is safe.
func (p *Packet) ParseQuote(in *Packet) bool {
	ok := p.parseTruncated(in, in.Trans+icmpSize)
	return ok && p.Is4() == in.Is4()
}

// ParseInner makes p the packet inside a quoted tunnel packet, with the limits of ParseQuote. It
// also returns the kind of tunnel that the outer protocol implies.
func (p *Packet) ParseInner(outer *Packet) (Tunnel, bool) {
	var t Tunnel
	switch outer.Proto {
	case protoIPv4, protoIPv6:
		t = IPIP
	case protoGRE:
		t = GRE
	case UDP:
		t = GUE
	default:
		return NoTunnel, false
	}
	return t, p.parseTruncated(outer, outer.Trans+tunnelHeaderSizes[t])
}

// parseTruncated parses a packet that starts at start, and is cut off at the end of in. It fails
// for any fragment but the first, since only that has the ports.
func (p *Packet) parseTruncated(in *Packet, start int) bool {
	const minQuoted = 8
	*p = Packet{Buf: in.Buf, Net: start, End: in.End, Class: Other}
	if p.Len() < ip4Size {
		return false
	}
	first := false
	switch p.Buf[start] >> 4 {
	case 4:
		first = p.parseTruncated4()
	case 6:
		first = p.parseTruncated6()
	}
	if !first || p.End-p.Trans < minQuoted {
		return false
	}
	if p.Proto == TCP || p.Proto == UDP {
		p.Class, p.SrcPort, p.DstPort = Segment, be.Uint16(p.Transport()), be.Uint16(p.Transport()[2:])
	}
	return true
}

func (p *Packet) parseTruncated4() bool {
	ip := p.IP()
	p.Src, p.Dst, p.Proto = addr4(ip[ip4Src:]), addr4(ip[ip4Dst:]), ip[ip4Protocol]
	p.Trans = p.Net + int(ip[0]&0xf)*4
	return p.Trans >= p.Net+ip4Size && be.Uint16(ip[ip4Fragment:])&ip4OffsetMask == 0
}

func (p *Packet) parseTruncated6() bool {
	ip := p.IP()
	if len(ip) < ip6Size {
		return false
	}
	chain, fault := walkExtensions(ip)
	p.Src, p.Dst = Addr16(ip[ip6Src:]), Addr16(ip[ip6Dst:])
	p.Proto, p.Trans = ip[chain.lastNext], p.Net+chain.end
	if fault != OK || p.Src.Is4() || p.Dst.Is4() {
		return false
	}
	return !chain.fragment || be.Uint16(ip[chain.lastNext+2:])&ip6OffsetMask == 0
}
