package conntrack

import (
	"math/bits"

	"example.com/fwd/internal/wire/packet"
)

// seed is secret, so that nobody outside can aim flows at one bucket.
type seed [6]uint64

// mix is the step of wyhash, and of Go's own maps on CPUs without AES.
func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

func (s *seed) finish(addresses uint64, ports uint32, protocol uint8) uint64 {
	const goldenRatio = 0x9e3779b97f4a7c15
	return mix(mix(addresses^s[0], (uint64(ports)<<8|uint64(protocol))^s[1]), goldenRatio)
}

// Hash is the key's hash in this table. It differs from table to table.
func (t *Table) Hash(key *Key) uint64 {
	if key.Src.Is4() {
		return t.Hash4(key.To4())
	}
	return t.Hash6(key.Src, key.Dst, portsOf(key), key.Proto)
}

// Hash6 is Hash for the parts of an IPv6 key.
func (t *Table) Hash6(src, dst packet.Addr, ports uint32, protocol uint8) uint64 {
	s := &t.seed
	return s.finish(mix(src.Hi^s[2], src.Lo^s[3])^mix(dst.Hi^s[4], dst.Lo^s[5]), ports, protocol)
}

// Hash4 is Hash for a key in its IPv4 form.
func (t *Table) Hash4(key packet.Tuple4) uint64 {
	return t.seed.finish(key.Addresses, key.Ports, key.Proto)
}

func (f *Flow) hash(from Direction) uint64 {
	if !f.entry.isIPv6() {
		return f.table.Hash4(f.entry.key4(from))
	}
	src, dst, ports := f.table.key6(f.entry, f.ref, from)
	return f.table.Hash6(*src, *dst, ports, f.Protocol())
}
