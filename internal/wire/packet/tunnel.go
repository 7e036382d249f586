package packet

// Tunnel is a kind of encapsulation.
type Tunnel uint8

// The tunnels.
const (
	NoTunnel Tunnel = iota
	IPIP            // RFC 2003, RFC 2473, RFC 4213
	GRE             // RFC 2784, without checksum or key
	GUE             // variant 0, without options
)

// The protocol numbers of tunnels.
const (
	protoIPv4 = 4
	protoIPv6 = 41
	protoGRE  = 47

	shimSize = 4 // of a GRE or GUE header
	// GUE's source port carries the flow's hash in the ephemeral range.
	entropyPorts = 0xc000
)

var tunnelHeaderSizes = [...]int{IPIP: 0, GRE: shimSize, GUE: udpSize + shimSize}

// IPIPOverhead is the Overhead of IPIP over IPv4.
const IPIPOverhead = ip4Size

// Overhead is how many bytes the tunnel adds on the way to an address.
func (t Tunnel) Overhead(to Addr) int {
	if to.Is4() {
		return ip4Size + tunnelHeaderSizes[t]
	}
	return ip6Size + tunnelHeaderSizes[t]
}

// Outer returns the addresses, GUE's ports and the IPv6 flow label of a flow's
// outer packets. Entropy is the flow's hash; port is GUE's destination port.
func (t Tunnel) Outer(src, dst Addr, port uint16, entropy uint32) (outer Tuple, flowLabel uint32) {
	outer = Tuple{Src: src, Dst: dst}
	if t == GUE {
		outer.SrcPort, outer.DstPort = entropyPort(entropy), port
	}
	return outer, flowLabelOf(entropy)
}

func entropyPort(entropy uint32) uint16 { return entropyPorts | uint16(entropy) }
func flowLabelOf(entropy uint32) uint32 { return max(entropy>>12, 1) }

// Encapsulate adds the tunnel headers, after which p is the outer packet, as Outer describes it.
// DSCP and ECN are copied to the outer header, as in RFC 6040's normal mode.
func (p *Packet) Encapsulate(t Tunnel, src, dst Addr, port uint16, entropy uint32) {
	class, inner, etherType := p.trafficClass(), uint8(protoIPv6), uint32(etherIPv6)
	if p.Is4() {
		inner, etherType = protoIPv4, etherIPv4
	}
	var flowLabel uint32
	p.Tuple, flowLabel = t.Outer(src, dst, port, entropy)
	p.Proto, p.Class, p.Trans = inner, Other, p.Net-tunnelHeaderSizes[t]
	switch shim := p.Transport(); t {
	case GRE:
		p.Proto = protoGRE
		be.PutUint32(shim, etherType)
	case GUE:
		p.Proto, p.Class = UDP, Segment
		be.PutUint32(shim, p.ports())
		be.PutUint32(shim[udpLength:], uint32(len(shim))<<16)
		be.PutUint32(shim[udpSize:], uint32(inner)<<16)
		if !dst.Is4() { // only IPv6 insists on a UDP checksum
			p.setTransportChecksum()
		}
	}
	p.prependIP(class, flowLabel)
}
