package e2e

import (
	"bytes"
	endian "encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab/labtest"
)

// packetSpec describes an IP packet. gopacket encodes it, so that fwd's own code
// has no part in what a test sends or expects.
type packetSpec struct {
	from, to netip.AddrPort
	ttl      uint8 // default 64
	id       uint32
	// mayFragment clears IPv4's DF.
	mayFragment bool
	options     []layers.IPv4Option
	// extensions are IPv6 headers of eight bytes each, holding only padding.
	extensions []layers.IPProtocol
}

func (r *rig) encode(parts ...gopacket.SerializableLayer) []byte {
	r.t.Helper()
	buffer := gopacket.NewSerializeBuffer()
	labtest.Check(r.t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...))
	return buffer.Bytes()
}

func (c packetSpec) pseudoHeader() gopacket.NetworkLayer {
	src, dst := net.IP(c.from.Addr().AsSlice()), net.IP(c.to.Addr().AsSlice())
	if c.from.Addr().Is4() {
		return &layers.IPv4{SrcIP: src, DstIP: dst}
	}
	return &layers.IPv6{SrcIP: src, DstIP: dst}
}

// ipPacket builds an IP packet. With an offset or more, it is a fragment.
func (r *rig) ipPacket(c packetSpec, protocol layers.IPProtocol, data []byte, offset int, more bool) []byte {
	if c.ttl == 0 {
		c.ttl = 64
	}
	if ip, is4 := c.pseudoHeader().(*layers.IPv4); is4 {
		ip.Version, ip.TTL, ip.Protocol, ip.Options = 4, c.ttl, protocol, c.options
		ip.Id, ip.FragOffset = uint16(c.id), uint16(offset/8)
		if more {
			ip.Flags = layers.IPv4MoreFragments
		} else if offset == 0 && !c.mayFragment {
			ip.Flags = layers.IPv4DontFragment
		}
		return r.encode(ip, gopacket.Payload(data))
	}
	if more || offset > 0 {
		if more {
			offset |= 1
		}
		header := endian.BigEndian.AppendUint16([]byte{byte(protocol), 0}, uint16(offset))
		data, protocol = slices.Concat(endian.BigEndian.AppendUint32(header, c.id), data), layers.IPProtocolIPv6Fragment
	}
	for _, kind := range slices.Backward(c.extensions) {
		header := []byte{byte(protocol), 0, 1, 4, 0, 0, 0, 0}
		switch kind {
		case layers.IPProtocolIPv6Routing:
			header[2], header[3] = 253, 0 // an experimental type, with no segment left
		case layers.IPProtocolIPv6Fragment:
			header[2], header[3] = 0, 0 // the first and the last
		}
		data, protocol = append(header, data...), kind
	}
	ip := c.pseudoHeader().(*layers.IPv6)
	ip.Version, ip.HopLimit, ip.NextHeader = 6, c.ttl, protocol
	return r.encode(ip, gopacket.Payload(data))
}

func (r *rig) udpBytes(c packetSpec, payload []byte) []byte {
	udp := &layers.UDP{SrcPort: layers.UDPPort(c.from.Port()), DstPort: layers.UDPPort(c.to.Port())}
	r.check(udp.SetNetworkLayerForChecksum(c.pseudoHeader()))
	datagram := r.encode(udp, gopacket.Payload(payload))
	if udp.Checksum == 0 { // gopacket leaves it so, which means "none" and is refused over IPv6
		endian.BigEndian.PutUint16(datagram[6:], 0xffff)
	}
	return datagram
}

func (r *rig) udpPacket(c packetSpec, payload []byte) []byte {
	return r.ipPacket(c, layers.IPProtocolUDP, r.udpBytes(c, payload), 0, false)
}

func (r *rig) tcpPacket(c packetSpec, tcp layers.TCP, payload []byte) []byte {
	tcp.SrcPort, tcp.DstPort = layers.TCPPort(c.from.Port()), layers.TCPPort(c.to.Port())
	r.check(tcp.SetNetworkLayerForChecksum(c.pseudoHeader()))
	return r.ipPacket(c, layers.IPProtocolTCP, r.encode(&tcp, gopacket.Payload(payload)), 0, false)
}

// udpFragment is bytes start to end of a datagram, its UDP header counted.
func (r *rig) udpFragment(c packetSpec, payload []byte, start, end int) []byte {
	whole := r.udpBytes(c, payload)
	return r.ipPacket(c, layers.IPProtocolUDP, whole[start:min(end, len(whole))], start, end < len(whole))
}

const udpHeaderSize = 8

func (r *rig) ipHeaderSize() int { return [...]int{20, 40}[r.family] }

// payloadForPacketSize returns a UDP payload that makes the IP packet this long.
// Its content differs for each size.
func (r *rig) payloadForPacketSize(packetSize int) []byte {
	return patterned(packetSize, packetSize-r.ipHeaderSize()-udpHeaderSize)
}

// patterned returns bytes with a prime period, so that a misplaced fragment changes them.
func patterned(seed, size int) []byte {
	period := make([]byte, 251)
	for i := range period {
		period[i] = byte(seed + i)
	}
	return bytes.Repeat(period, size/len(period)+1)[:size]
}

func (r *rig) threeFragments(c packetSpec, payload []byte) [][]byte {
	return [][]byte{r.udpFragment(c, payload, 0, 1000), r.udpFragment(c, payload, 1000, 2000), r.udpFragment(c, payload, 2000, 3000)}
}
