// Package frames builds (build.go) and checks (check.go) packets for tests. It is
// slow, and shares no code with the packet tier, so that it can serve as a
// reference.
package frames

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

var be = binary.BigEndian

// Checksum is the state of a segment's checksum field.
type Checksum uint8

// The states.
const (
	ChecksumValid   Checksum = iota
	ChecksumPartial          // left to hardware, so it holds only the pseudo-header's sum
	ChecksumAbsent           // UDP's zero
)

// Header is an IP header of either family.
type Header struct {
	TTL          uint8 // 0: 64
	TrafficClass uint8 // DSCP and ECN
	FlowLabel    uint32
	MayFragment  bool
	Options      bool // an IPv4 router alert, or IPv6 destination options
}

// Wrap returns the IP packet with this payload and valid checksums.
func (h Header) Wrap(src, dst netip.Addr, proto uint8, payload []byte) []byte {
	var ip, options []byte
	ttl := cmp.Or(h.TTL, 64)
	if src.Is4() {
		if h.Options {
			options = []byte{0x94, 4, 0, 0}
		}
		ip = []byte{0: 0x45 + byte(len(options)/4), 1: h.TrafficClass, 6: 0x40, 8: ttl, 9: proto, 11: 0}
		if h.MayFragment {
			ip[6] = 0
		}
	} else {
		if h.Options {
			options, proto = []byte{proto, 0, 1, 4, 7: 0}, unix.IPPROTO_DSTOPTS
		}
		ip = append(be.AppendUint32(nil, 6<<28|uint32(h.TrafficClass)<<20|h.FlowLabel), 0, 0, proto, ttl)
	}
	return FixChecksums(withLength(slices.Concat(ip, src.AsSlice(), dst.AsSlice(), options, payload)))
}

func withLength(ip []byte) []byte {
	if is4(ip) {
		be.PutUint16(ip[2:], uint16(len(ip)))
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-40))
	}
	return ip
}

// Segment is a TCP or UDP packet.
type Segment struct {
	Header
	Proto      uint8
	Src, Dst   netip.AddrPort
	Flags      uint8
	Seq, Ack   uint32
	TCPOptions []byte // whole words
	Payload    []byte
	Checksum   Checksum
}

// IP returns the packet's bytes.
func (s Segment) IP() []byte {
	header := be.AppendUint16(be.AppendUint16(nil, s.Src.Port()), s.Dst.Port())
	if s.Proto == unix.IPPROTO_TCP {
		header = be.AppendUint32(be.AppendUint32(header, s.Seq), s.Ack)
		header = append(append(header, byte(5+len(s.TCPOptions)/4)<<4, s.Flags, 0xff, 0xff, 0, 0, 0, 0), s.TCPOptions...)
	} else {
		header = append(be.AppendUint16(header, uint16(8+len(s.Payload))), 0, 0)
	}
	ip := s.Wrap(s.Src.Addr(), s.Dst.Addr(), s.Proto, append(header, s.Payload...))
	l, _ := locate(ip)
	switch s.Checksum {
	case ChecksumPartial:
		be.PutUint16(l.checksumField(), sum(l.pseudoHeader()))
	case ChecksumAbsent:
		clear(l.checksumField())
	}
	return ip
}

// WithSize returns the segment with a payload that makes its IP packet this long.
func (s Segment) WithSize(size int) Segment {
	s.Payload = nil
	s.Payload = make([]byte, size-len(s.IP()))
	for i := range s.Payload {
		s.Payload[i] = byte(i % 251)
	}
	return s
}

// ICMPKind is an ICMP error's type and code in IPv4, and then in IPv6.
type ICMPKind [2][2]byte

// The ICMP errors that tests use.
var (
	PortUnreachable = ICMPKind{{3, 3}, {1, 4}}
	TimeExceeded    = ICMPKind{{11, 0}, {3, 0}}
	TooBig          = ICMPKind{{3, 4}, {2, 0}}
)

// ICMPError returns an ICMP error for the sender of quoted. It quotes as much of that
// packet as an ICMP error may hold.
func (h Header) ICMPError(icmp ICMPKind, mtu int, from netip.Addr, quoted []byte) []byte {
	proto, kind, room := uint8(unix.IPPROTO_ICMPV6), icmp[1], 1280-48
	if from.Is4() {
		proto, kind, room = unix.IPPROTO_ICMP, icmp[0], 576-28
	}
	to, _ := Addresses(quoted)
	message := be.AppendUint32([]byte{kind[0], kind[1], 0, 0}, uint32(mtu))
	return h.Wrap(from, to, proto, append(message, quoted[:min(room, len(quoted))]...))
}

// Ethernet frames an IP packet, with a tag unless vlan is 0.
func Ethernet(dst, src [6]byte, vlan uint16, ip []byte) []byte {
	frame, etherType := slices.Concat(dst[:], src[:]), uint16(unix.ETH_P_IPV6)
	if vlan != 0 {
		frame = be.AppendUint16(be.AppendUint16(frame, unix.ETH_P_8021Q), vlan)
	}
	if is4(ip) {
		etherType = unix.ETH_P_IP
	}
	return append(be.AppendUint16(frame, etherType), ip...)
}

// StripEthernet returns what follows a frame's Ethernet header and tag.
func StripEthernet(frame []byte) []byte {
	if be.Uint16(frame[12:]) == unix.ETH_P_8021Q {
		return frame[18:]
	}
	return frame[14:]
}
