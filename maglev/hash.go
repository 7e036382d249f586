package maglev

import (
	"encoding/binary"
	"net/netip"

	"github.com/cespare/xxhash/v2"
)

// FlowHash hashes one direction of a flow; proto is the IP protocol number.
// An IPv4-mapped address counts as IPv6, and zones are ignored.
func FlowHash(proto uint8, src, dst netip.AddrPort) uint64 {
	var buf [16 + 16 + 2 + 2 + 1]byte
	b := appendAddr(appendAddr(buf[:0], src.Addr()), dst.Addr())
	b = binary.BigEndian.AppendUint32(b, uint32(src.Port())<<16|uint32(dst.Port()))
	return xxhash.Sum64(append(b, proto))
}

// SourceHash hashes a client's address alone, so that all its flows agree.
// An IPv4-mapped address counts as IPv6, and a zone is ignored.
func SourceHash(addr netip.Addr) uint64 {
	var buf [16]byte
	return xxhash.Sum64(appendAddr(buf[:0], addr))
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	if addr.Is4() {
		octets := addr.As4()
		return append(b, octets[:]...)
	}
	octets := addr.As16()
	return append(b, octets[:]...)
}
