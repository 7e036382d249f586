package packet

import "example.com/fwd/checksum"

// SetSeq changes the sequence number.
func (h TCPHeader) SetSeq(seq uint32) { h.setWord(tcpSeq, seq) }

// SetAck changes the acknowledgement number.
func (h TCPHeader) SetAck(ack uint32) { h.setWord(tcpAck, ack) }

func (h TCPHeader) setWord(at int, value uint32) {
	if len(h) >= tcpChecksum+2 { // an ICMP error may quote less
		updateChecksum(h[tcpChecksum:], checksum.Sum(0).Replace(uint64(be.Uint32(h[at:])), uint64(value)))
	}
	be.PutUint32(h[at:], value)
}

// HeaderLen is the size of a Segment's IP and transport headers.
func (p *Packet) HeaderLen() int {
	if p.Proto == UDP {
		return p.Trans - p.Net + udpSize
	}
	return p.Trans - p.Net + p.TCP().size()
}

// BuildLike makes p a TCP segment with the headers and options of model, and
// these flags, sequence number and payload.
func (p *Packet) BuildLike(model *Packet, flags uint8, seq uint32, payload []byte) {
	headers := model.IP()[:model.HeaderLen()]
	p.Tuple, p.Class, p.Net = model.Tuple, Segment, Headroom+EthernetSize
	p.Trans, p.End = p.Net+model.Trans-model.Net, p.Net+len(headers)+len(payload)
	copy(p.IP()[copy(p.IP(), headers):], payload)
	p.TCP()[tcpFlags] = flags
	be.PutUint32(p.TCP()[tcpSeq:], seq)
	p.reseal()
}

// DropPayload leaves a TCP segment with only its headers.
func (p *Packet) DropPayload() {
	if size := p.HeaderLen(); size < p.Len() {
		p.End = p.Net + size
		p.reseal()
	}
}

func (p *Packet) reseal() {
	setLength(p.IP(), p.Trans-p.Net)
	p.sealTransport()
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
