package packet

// The low bits of the traffic class (RFC 3168).
const (
	ecnMask       = 3
	ecnCongestion = 3
)

func (p *Packet) trafficClass() uint8 {
	if p.Is4() {
		return p.Buf[p.Net+ip4TOS]
	}
	return uint8(be.Uint16(p.IP()) >> 4)
}

// Congested reports whether a router marked the packet.
func (p *Packet) Congested() bool { return p.trafficClass()&ecnMask == ecnCongestion }

// Markable reports whether the packet's transport understands such a mark.
func (p *Packet) Markable() bool { return p.trafficClass()&ecnMask != 0 }
