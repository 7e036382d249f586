package packet

// Headroom is the space that a buffer keeps in front of an Ethernet frame for
// headers added later. It equals what XDP keeps in front of a received one.
const Headroom = 256

const defaultTTL = 64

// begin starts a new packet in Buf, with a transport part of the given size.
func (p *Packet) begin(t Tuple, size int) []byte {
	p.Tuple, p.Class = t, Segment
	p.Trans = Headroom + EthernetSize + ip6Size
	p.End = p.Trans + size
	p.prependIP(0, 0)
	return p.Transport()
}

// prependIP writes an IP header for Tuple in front of Trans.
func (p *Packet) prependIP(trafficClass uint8, flowLabel uint32) {
	if p.Is4() {
		p.Net = p.Trans - ip4Size
		ip := p.IP()[:ip4Size]
		be.PutUint32(ip, 0x45<<24|uint32(trafficClass)<<16|uint32(p.Len()))
		be.PutUint32(ip[ip4ID:], ip4DontFragment) // an atomic datagram needs no ID (RFC 6864, section 4.1)
		ip[ip4TTL], ip[ip4Protocol] = defaultTTL, p.Proto
		p.Src.put4(ip[ip4Src:])
		p.Dst.put4(ip[ip4Dst:])
		setIPv4Checksum(ip)
		return
	}
	p.Net = p.Trans - ip6Size
	ip := p.IP()[:ip6Size]
	be.PutUint32(ip, 6<<28|uint32(trafficClass)<<20|flowLabel&0xfffff)
	be.PutUint16(ip[ip6Length:], uint16(p.End-p.Trans))
	ip[ip6Next], ip[ip6HopLimit] = p.Proto, defaultTTL
	p.Src.Put16(ip[ip6Src:])
	p.Dst.Put16(ip[ip6Dst:])
}

// SegmentSpec is a TCP header to be built.
type SegmentSpec struct {
	Flags    uint8
	Seq, Ack uint32
	Window   uint16
	Options
}

// BuildSegment makes the packet a TCP segment.
func (p *Packet) BuildSegment(t Tuple, o *SegmentSpec, payload []byte) {
	var space [24]byte
	options := o.appendTo(space[:0])
	header := p.begin(t, tcpSize+len(options)+len(payload))
	clear(header[:tcpSize])
	be.PutUint32(header, t.ports())
	be.PutUint32(header[tcpSeq:], o.Seq)
	be.PutUint32(header[tcpAck:], o.Ack)
	header[tcpOffset], header[tcpFlags] = uint8(tcpSize+len(options))/4<<4, o.Flags
	be.PutUint16(header[tcpWindow:], o.Window)
	copy(header[tcpSize+copy(header[tcpSize:], options):], payload)
	p.setTransportChecksum()
}

// BuildTCP makes the packet a TCP segment without options or payload.
func (p *Packet) BuildTCP(t Tuple, flags uint8, seq, ack uint32) {
	spec := SegmentSpec{Flags: flags, Seq: seq, Ack: ack}
	if flags&RST == 0 {
		spec.Window = 0xffff
	}
	p.BuildSegment(t, &spec, nil)
}

// BuildFromTemplate makes p a TCP segment with the headers and options of template, and the given
// flags, sequence number and payload.
func (p *Packet) BuildFromTemplate(template *Packet, flags uint8, seq uint32, payload []byte) {
	headers := template.IP()[:template.HeaderLen()]
	p.Tuple, p.Class, p.Net = template.Tuple, Segment, Headroom+EthernetSize
	p.Trans, p.End = p.Net+template.Trans-template.Net, p.Net+len(headers)+len(payload)
	copy(p.IP()[copy(p.IP(), headers):], payload)
	p.TCP()[tcpFlags] = flags
	be.PutUint32(p.TCP()[tcpSeq:], seq)
	if p.MayFragment() { // then each segment needs an ID of its own (RFC 6864, section 4.3)
		be.PutUint16(p.IP()[ip4ID:], template.ID4()+uint16(seq-template.TCP().Seq()))
	}
	p.setLengthAndChecksums()
}

// BuildReset makes the packet the RST with which a closed port answers a TCP segment (RFC 9293,
// section 3.10.7.1).
func (p *Packet) BuildReset(to *Packet) {
	if segment := to.TCP(); segment.Flags()&ACK != 0 {
		p.BuildTCP(to.Reverse(), RST, segment.Ack(), 0)
	} else {
		p.BuildTCP(to.Reverse(), RST|ACK, 0, segment.NextSeq())
	}
}

// BuildUDP makes the packet a datagram. Buf must have room for the payload.
func (p *Packet) BuildUDP(t Tuple, payload []byte) {
	datagram := p.begin(t, udpSize+len(payload))
	be.PutUint32(datagram, t.ports())
	be.PutUint16(datagram[udpLength:], uint16(len(datagram)))
	copy(datagram[udpSize:], payload)
	p.setTransportChecksum()
}
