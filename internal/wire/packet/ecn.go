package packet

// ECN is in the low bits of the traffic class (RFC 3168).
const (
	ecnMask = 3
	ecnCE   = 3
)

func (p *Packet) trafficClass() uint8 {
	if p.Is4() {
		return p.Buf[p.Net+ip4TOS]
	}
	return uint8(be.Uint16(p.IP()) >> 4)
}

// HasCE reports whether a router marked the packet with Congestion Experienced.
func (p *Packet) HasCE() bool { return p.trafficClass()&ecnMask == ecnCE }

// ECNCapable reports whether the packet's ECN field is anything but Not-ECT.
func (p *Packet) ECNCapable() bool { return p.trafficClass()&ecnMask != 0 }
