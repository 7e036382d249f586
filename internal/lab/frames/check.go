package frames

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
)

func is4(ip []byte) bool { return len(ip) > 0 && ip[0]>>4 == 4 }

// Addresses returns an IP packet's source and destination.
func Addresses(ip []byte) (src, dst netip.Addr) {
	if is4(ip) {
		return netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	}
	return netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
}

// Endpoints returns a whole TCP or UDP packet's source and destination.
func Endpoints(ip []byte) (src, dst netip.AddrPort) {
	l, _ := locate(ip)
	from, to := Addresses(ip)
	return netip.AddrPortFrom(from, be.Uint16(l.transport)), netip.AddrPortFrom(to, be.Uint16(l.transport[2:]))
}

// sum is the one's complement sum of RFC 1071.
func sum(data []byte) uint16 {
	total := 0
	for i, b := range data {
		total += int(b) << (8 - i%2*8)
	}
	for total > 0xffff {
		total = total&0xffff + total>>16
	}
	return uint16(total)
}

type layout struct {
	ip, transport []byte
	proto         uint8 // IPPROTO_FRAGMENT for a fragment of either family
}

// locate finds the transport header, if the packet's lengths are right.
func locate(ip []byte) (layout, bool) {
	var l layout
	switch size := fixedHeaderSize(ip); {
	case size < 20 || len(ip) < size:
		return l, false
	case is4(ip) && int(be.Uint16(ip[2:])) == len(ip):
		l = layout{ip, ip[size:], ip[9]}
		if be.Uint16(ip[6:])&0x3fff != 0 {
			l.proto = unix.IPPROTO_FRAGMENT
		}
	case ip[0]>>4 == 6 && int(be.Uint16(ip[4:])) == len(ip)-size:
		l = layout{ip, ip[size:], ip[6]}
		for l.proto == unix.IPPROTO_HOPOPTS || l.proto == unix.IPPROTO_ROUTING || l.proto == unix.IPPROTO_DSTOPTS {
			if len(l.transport) < 8 || len(l.transport) < 8+8*int(l.transport[1]) {
				return l, false
			}
			l.proto, l.transport = l.transport[0], l.transport[8+8*int(l.transport[1]):]
		}
	default:
		return l, false
	}
	return l, l.proto != unix.IPPROTO_UDP || len(l.transport) >= 8 && int(be.Uint16(l.transport[4:])) == len(l.transport)
}

var checksumOffsets = map[uint8]int{unix.IPPROTO_TCP: 16, unix.IPPROTO_UDP: 6, unix.IPPROTO_ICMP: 2, unix.IPPROTO_ICMPV6: 2}

func (l layout) checksumField() []byte {
	if at, ok := checksumOffsets[l.proto]; ok && at+2 <= len(l.transport) {
		return l.transport[at : at+2]
	}
	return nil
}

func (l layout) pseudoHeader() []byte {
	if l.proto == unix.IPPROTO_ICMP {
		return nil
	}
	src, dst := Addresses(l.ip)
	return be.AppendUint16(slices.Concat(src.AsSlice(), dst.AsSlice(), []byte{0, l.proto}), uint16(len(l.transport)))
}

func (l layout) transportSum() uint16 { return sum(append(l.pseudoHeader(), l.transport...)) }

func fixHeaderChecksum(ip []byte) []byte {
	if size := fixedHeaderSize(ip); is4(ip) && size >= 20 && size <= len(ip) {
		clear(ip[10:12])
		be.PutUint16(ip[10:], ^sum(ip[:size]))
	}
	return ip
}

// FixChecksums recomputes in place the IPv4 header checksum and the transport checksum. It
// skips any that a malformed packet does not let it locate.
func FixChecksums(ip []byte) []byte {
	fixHeaderChecksum(ip)
	if l, ok := locate(ip); ok && l.checksumField() != nil {
		clear(l.checksumField())
		check := ^l.transportSum()
		if check == 0 && l.proto == unix.IPPROTO_UDP {
			check = 0xffff
		}
		be.PutUint16(l.checksumField(), check)
	}
	return ip
}

// CheckHeader verifies an IP header's length and checksum.
func CheckHeader(ip []byte) error {
	switch size := fixedHeaderSize(ip); {
	case size < 20 || len(ip) < size || !slices.Equal(ip, withLength(slices.Clone(ip))):
		return errors.New("wrong IP length")
	case is4(ip) && sum(ip[:size]) != 0xffff:
		return errors.New("wrong IPv4 checksum")
	}
	return nil
}

// Check verifies an IP packet's lengths and checksums, and has gopacket decode
// it as far as its transport header.
func Check(ip []byte) error {
	if err := CheckHeader(ip); err != nil {
		return err
	}
	l, ok := locate(ip)
	if !ok {
		return errors.New("wrong length of UDP or an extension header")
	}
	if field := l.checksumField(); field != nil && l.transportSum() != 0xffff {
		if l.proto != unix.IPPROTO_UDP || !is4(ip) || be.Uint16(field) != 0 {
			return fmt.Errorf("wrong checksum of protocol %d", l.proto)
		}
	}
	decoded := Decode(ip)
	if failure := decoded.ErrorLayer(); failure != nil && len(failure.LayerContents()) >= len(l.transport) {
		return failure.Error()
	}
	if l.proto == unix.IPPROTO_TCP {
		return new(layers.TCP).DecodeFromBytes(l.transport, gopacket.NilDecodeFeedback)
	}
	return nil
}

// Decode parses an IP packet with gopacket.
func Decode(ip []byte) gopacket.Packet {
	if is4(ip) {
		return gopacket.NewPacket(ip, layers.LayerTypeIPv4, gopacket.Default)
	}
	return gopacket.NewPacket(ip, layers.LayerTypeIPv6, gopacket.Default)
}
