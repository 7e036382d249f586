package maglev

import (
	"encoding/binary"
	"net/netip"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/packet"
)

// FlowHash hashes one direction of a flow; proto is the IP protocol number.
// An IPv4-mapped address counts as IPv6, and zones are ignored.
func FlowHash(proto uint8, src, dst netip.AddrPort) uint64 {
	var buf [16 + 16 + 2 + 2 + 1]byte
	b := appendAddr(appendAddr(buf[:0], src.Addr()), dst.Addr())
	b = binary.BigEndian.AppendUint32(b, uint32(src.Port())<<16|uint32(dst.Port()))
	return xxhash.Sum64(append(b, proto))
}

// FlowHash4 is FlowHash for an IPv4 packet's own words.
func FlowHash4(t packet.Tuple4) uint64 {
	// Bytes are stored in the words that xxHash loads: a load that spans two
	// recent stores stalls.
	var b [8 + 4 + 1]byte
	binary.BigEndian.PutUint64(b[:], t.Addresses)
	binary.BigEndian.PutUint32(b[8:], t.Ports)
	b[12] = t.Proto
	return xxhash.Sum64(b[:])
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
