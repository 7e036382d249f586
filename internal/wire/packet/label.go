package packet

const flowLabelMask = 0xfffff

// Label returns the IPv4 ID or the IPv6 flow label. An ICMP error quotes either.
func (p *Packet) Label() uint32 {
	if p.Is4() {
		return uint32(p.ID4())
	}
	return be.Uint32(p.IP()) & flowLabelMask
}

// SetLabel sets what Label returns, to as many of the low bits as fit.
func (p *Packet) SetLabel(label uint32) {
	ip := p.IP()
	if p.Is4() {
		be.PutUint16(ip[ip4ID:], uint16(label))
		setIPv4Checksum(ip[:p.Trans-p.Net])
		return
	}
	be.PutUint32(ip, be.Uint32(ip)&^flowLabelMask|label&flowLabelMask)
}
