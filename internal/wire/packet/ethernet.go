package packet

const (
	// EthernetSize is the size of an untagged Ethernet header.
	EthernetSize = 14
	// VLANTagSize is what an 802.1Q tag adds to it.
	VLANTagSize = 4

	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd
	etherVLAN = 0x8100
	etherQinQ = 0x88a8
)

// ParseFrame parses the Ethernet frame in Buf[start:end].
func (p *Packet) ParseFrame(start, end int) Fault {
	frame := p.Buf[start:end]
	if len(frame) < EthernetSize+VLANTagSize {
		return Malformed
	}
	p.Net, p.End = start+EthernetSize, end
	etherType := be.Uint16(frame[12:])
	if etherType == etherVLAN {
		p.Net += VLANTagSize
		etherType = be.Uint16(frame[16:])
	}
	switch etherType {
	case etherIPv4:
		return p.parse4()
	case etherIPv6:
		return p.parse6()
	}
	return NotIP
}

// PrependEthernet writes an Ethernet header in front of the packet, tagged unless vlan is 0, and
// returns its offset in Buf.
func (p *Packet) PrependEthernet(dst, src *[6]byte, vlan uint16) int {
	etherType := uint16(etherIPv6)
	if p.Is4() {
		etherType = etherIPv4
	}
	start := p.Net - EthernetSize
	if vlan != 0 {
		be.PutUint32(p.Buf[p.Net-VLANTagSize:], uint32(vlan)<<16|uint32(etherType))
		start, etherType = start-VLANTagSize, etherVLAN
	}
	header := (*[EthernetSize]byte)(p.Buf[start:])
	*(*[6]byte)(header[:]) = *dst
	*(*[6]byte)(header[6:]) = *src
	be.PutUint16(header[12:], etherType)
	return start
}

// PrependUnsteeredEthernet is PrependEthernet with an 802.1ad tag of VLAN 0. The kernel treats
// such a frame as untagged, but the steering program does not parse past the tag, and so passes
// it.
func (p *Packet) PrependUnsteeredEthernet(dst, src *[6]byte) int {
	start := p.PrependEthernet(dst, src, 1)
	be.PutUint32(p.Buf[start+12:], etherQinQ<<16)
	return start
}

// FrameSource returns a parsed frame's source MAC, and its VLAN or 0.
func FrameSource(frame []byte) (src [6]byte, vlan uint16) {
	if be.Uint16(frame[12:]) == etherVLAN {
		vlan = be.Uint16(frame[14:]) & 0xfff
	}
	return [6]byte(frame[6:]), vlan
}
