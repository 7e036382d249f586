package packet

// FragmentInfo is a fragment's position in its datagram.
type FragmentInfo struct {
	ID     uint32
	Offset int
	More   bool
}

// FragmentInfo describes a Fragment. Transport returns its data.
func (p *Packet) FragmentInfo() FragmentInfo {
	if p.Is4() {
		ip := p.IP()
		field := be.Uint16(ip[ip4Fragment:])
		return FragmentInfo{uint32(p.ID4()), int(field&ip4OffsetMask) * 8, field&ip4MoreFragments != 0}
	}
	header := p.Buf[p.Trans-fragmentHeaderSize:]
	field := be.Uint16(header[2:])
	return FragmentInfo{be.Uint32(header[4:]), int(field & ip6OffsetMask), field&ip6MoreFragments != 0}
}

// Reassemble makes p a whole datagram, from the IP headers of its first fragment and the data of
// all of them. If congested is set, the datagram gets the CE mark.
func (p *Packet) Reassemble(headers, data []byte, congested bool) Fault {
	is4, size := headers[0]>>4 == 4, len(headers)
	if !is4 {
		size -= fragmentHeaderSize
	}
	if size+len(data) > MaxSize {
		return Malformed
	}
	start := Headroom + EthernetSize
	ip := p.Buf[start : start+size+len(data)]
	copy(ip, headers[:size])
	copy(ip[size:], data)
	if is4 {
		ip[ip4Fragment], ip[ip4Fragment+1] = ip[ip4Fragment]&(ip4DontFragment>>8), 0
	} else {
		chain, _ := walkExtensions(headers)
		ip[chain.previousNext] = headers[chain.lastNext]
	}
	if congested && is4 {
		ip[ip4TOS] |= ecnCE
	} else if congested {
		ip[1] |= ecnCE << 4
	}
	setLength(ip, size)
	return p.ParseIP(start, start+len(ip))
}

// ID4 is an IPv4 packet's identification.
func (p *Packet) ID4() uint16 { return be.Uint16(p.IP()[ip4ID:]) }

// MayFragment reports whether the packet is IPv4 without the Don't Fragment flag.
func (p *Packet) MayFragment() bool {
	return p.Is4() && be.Uint16(p.IP()[ip4Fragment:])&ip4DontFragment == 0
}

// BuildFragment makes p the fragment of whole, at most limit bytes long, whose data starts at
// offset. It returns the next offset, or 0 after the last fragment. It fails if the headers leave
// no room for data.
func (p *Packet) BuildFragment(whole *Packet, offset, limit int, id uint32) (next int, ok bool) {
	from := whole.IP()
	at, added := fragmentSplit{repeated: whole.Trans - whole.Net, data: whole.Trans - whole.Net}, 0
	if !whole.Is4() {
		at, added = fragmentSplit6(from), fragmentHeaderSize
	}
	repeated := at.repeated
	data, room := from[at.data+offset:], limit-repeated-added
	if room < 8 {
		return 0, false
	}
	more := uint16(0)
	if len(data) > room {
		data, more, next = data[:room&^7], 1, offset+room&^7
	}
	p.Tuple, p.Class, p.Net = whole.Tuple, Fragment, Headroom+EthernetSize
	p.Trans = p.Net + repeated + added
	p.End = p.Trans + len(data)
	ip := p.IP()
	copy(ip, from[:repeated])
	copy(p.Transport(), data)
	if whole.Is4() {
		be.PutUint16(ip[ip4ID:], uint16(id))
		be.PutUint16(ip[ip4Fragment:], be.Uint16(from[ip4Fragment:])&ip4DontFragment|more*ip4MoreFragments|uint16(offset/8))
		if offset > 0 {
			clearUncopiedOptions(ip[ip4Size:repeated])
		}
	} else {
		be.PutUint64(ip[repeated:], uint64(at.next)<<56|uint64(uint16(offset)|more)<<32|uint64(id))
		ip[at.nextField] = extFragment
	}
	setLength(ip, repeated)
	return next, true
}

// fragmentSplit is where the headers that every fragment repeats end, and the data begins.
type fragmentSplit struct {
	repeated, data int
	nextField      int   // the Next Header field of the last header that is repeated
	next           uint8 // what the data begins with
}

// fragmentSplit6 finds the per-fragment headers, which nodes along the path read (RFC 8200,
// section 4.5). An atomic fragment's header is left out, because Linux refuses a packet with two.
func fragmentSplit6(ip []byte) fragmentSplit {
	found := fragmentSplit{ip6Size, ip6Size, ip6Next, ip[ip6Next]}
	for field, start := ip6Next, ip6Size; isExtension(ip[field]); {
		end := start + extensionSize(ip[field], ip[start:])
		switch ip[field] {
		case extFragment:
			return fragmentSplit{start, end, field, ip[start]}
		case extHopByHop, extRouting:
			found = fragmentSplit{end, end, start, ip[start]}
		}
		field, start = start, end
	}
	return found
}

// clearUncopiedOptions removes the options that belong in the first fragment only.
func clearUncopiedOptions(options []byte) {
	const copied = 0x80
	for len(options) > 0 && options[0] != optionEnd {
		option := options[:optionSize(options)]
		if option[0]&copied == 0 {
			for i := range option {
				option[i] = optionNop
			}
		}
		options = options[len(option):]
	}
}
