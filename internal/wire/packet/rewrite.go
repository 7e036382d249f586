package packet

import "example.com/fwd/checksum"

// FinishChecksum completes a Segment's checksum if its sender left that to
// hardware that a veth or tap does not have. Such a checksum field holds the
// bare pseudo-header sum. A finished checksum that happens to equal that sum
// is computed again, to the same value.
func (p *Packet) FinishChecksum() {
	segment := p.Transport()
	field, length := tcpChecksum, len(segment)
	if p.Proto == UDP {
		field, length = udpChecksum, int(be.Uint16(segment[udpLength:]))
	}
	if be.Uint16(segment[field:]) == p.pseudoSum(length).Fold() {
		p.setTransportChecksum()
	}
}

func (p *Packet) setTransportChecksum() {
	segment := p.Transport()
	if p.Proto == TCP {
		be.PutUint16(segment[tcpChecksum:], 0)
		be.PutUint16(segment[tcpChecksum:], ^p.pseudoSum(len(segment)).AddBytes(segment).Fold())
		return
	}
	segment = segment[:be.Uint16(segment[udpLength:])]
	be.PutUint16(segment[udpChecksum:], 0)
	putUDPChecksum(segment, ^p.pseudoSum(len(segment)).AddBytes(segment).Fold())
}

// Translate gives a Segment the addresses and ports of to, which must be of
// the same family, and updates its checksums.
func (p *Packet) Translate(to *Tuple) {
	changes := p.setAddresses(to.Src, to.Dst).Replace(uint64(p.ports()), uint64(to.ports()))
	p.SrcPort, p.DstPort = to.SrcPort, to.DstPort
	segment := p.Transport()
	be.PutUint32(segment, to.ports())
	if p.Proto == UDP {
		if check := be.Uint16(segment[udpChecksum:]); check != 0 {
			putUDPChecksum(segment, checksum.Update(check, changes))
		}
	} else if len(segment) >= tcpChecksum+2 { // an ICMP error may quote less
		updateChecksum(segment[tcpChecksum:], changes)
	}
}

// setAddresses rewrites the IP header and returns the change to the pseudo-header.
func (p *Packet) setAddresses(src, dst Addr) checksum.Sum {
	ip := p.IP()
	if p.Is4() {
		addresses := src.Lo<<32 | dst.Lo&0xffffffff
		changes := checksum.Sum(0).Replace(be.Uint64(ip[ip4Src:]), addresses)
		be.PutUint64(ip[ip4Src:], addresses)
		updateChecksum(ip[ip4Checksum:], changes)
		p.Src, p.Dst = src, dst
		return changes
	}
	before := p.addressSum()
	src.Put16(ip[ip6Src:])
	dst.Put16(ip[ip6Dst:])
	p.Src, p.Dst = src, dst
	return checksum.Sum(0).Replace(uint64(before), uint64(p.addressSum()))
}

// TTL is the IPv4 time to live or the IPv6 hop limit.
func (p *Packet) TTL() uint8 {
	if p.Is4() {
		return p.Buf[p.Net+ip4TTL]
	}
	return p.Buf[p.Net+ip6HopLimit]
}

// DecrementTTL counts one hop. The TTL must be above zero.
func (p *Packet) DecrementTTL() {
	ip := p.IP()
	if !p.Is4() {
		ip[ip6HopLimit]--
		return
	}
	ip[ip4TTL]--
	updateChecksum(ip[ip4Checksum:], checksum.Sum(0).Replace(0x0100, 0))
}

func updateChecksum(field []byte, changes checksum.Sum) {
	be.PutUint16(field, checksum.Update(be.Uint16(field), changes))
}
