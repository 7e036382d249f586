package packet

import "example.com/fwd/checksum"

// DropPayload leaves a TCP segment with only its headers.
func (p *Packet) DropPayload() {
	if size := p.HeaderLen(); size < p.Len() {
		p.End = p.Net + size
		p.setLengthAndChecksums()
	}
}

func (p *Packet) setLengthAndChecksums() {
	setLength(p.IP(), p.Trans-p.Net)
	p.setTransportChecksum()
}

// PrependPayload puts data, of even length, in front of a UDP payload by
// moving the headers into the headroom.
func (p *Packet) PrependPayload(data []byte) {
	headers := p.IP()[:p.HeaderLen()]
	p.Net, p.Trans = p.Net-len(data), p.Trans-len(data)
	copy(p.IP()[copy(p.IP(), headers):], data)
	setLength(p.IP(), p.Trans-p.Net)
	datagram := p.Transport()
	be.PutUint16(datagram[udpLength:], be.Uint16(datagram[udpLength:])+uint16(len(data)))
	if check := be.Uint16(datagram[udpChecksum:]); check != 0 {
		// The length is summed twice: in the header and in the pseudo-header.
		putUDPChecksum(datagram, checksum.Update(check, checksum.Sum(2*len(data)).AddBytes(data)))
	}
}

// setLength makes the IP header agree with len(ip). The size of the header
// matters for IPv4 only.
func setLength(ip []byte, headerSize int) {
	if ip[0]>>4 == 6 {
		be.PutUint16(ip[ip6Length:], uint16(len(ip)-ip6Size))
		return
	}
	be.PutUint16(ip[ip4Length:], uint16(len(ip)))
	setIPv4Checksum(ip[:headerSize])
}
