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
	s := &t.seed
	if key.Src.Is4() {
		return t.Hash4(key.To4())
	}
	return s.finish(mix(key.Src.Hi^s[2], key.Src.Lo^s[3])^mix(key.Dst.Hi^s[4], key.Dst.Lo^s[5]), portsOf(key), key.Proto)
}

// Hash4 is Hash for a key in its IPv4 form.
func (t *Table) Hash4(key packet.Tuple4) uint64 {
	return t.seed.finish(key.Addresses, key.Ports, key.Proto)
}

func (f *Flow) hash(from Direction) uint64 {
	if !f.entry.isIPv6() {
		return f.table.Hash4(f.entry.key4(from))
	}
	var key Key
	f.key(from, &key)
	return f.table.Hash(&key)
}
