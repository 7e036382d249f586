package conntrack

import "math/bits"

// The xxHash64 primes.
const (
	prime1 uint64 = 0x9E3779B185EBCA87
	prime2 uint64 = 0xC2B2AE3D27D4EB4F
	prime3 uint64 = 0x165667B19E3779F9
	prime4 uint64 = 0x85EBCA77C2B2AE63
	prime5 uint64 = 0x27D4EB2F165667C5
)

// Hash is the key's xxHash64 under the table's secret seed, so that nobody
// outside can aim flows at one bucket. It is spelled out for the two key sizes
// because the library takes a seed only through its much slower streaming API.
func (t *Table) Hash(key *Key) uint64 {
	var h uint64
	if key.Src.Is4() {
		h = absorb(t.seed+prime5+16, key.Src.Lo<<32|key.Dst.Lo&0xffffffff)
	} else {
		h = stripe(t.seed, key) + 40
	}
	h = absorb(h, uint64(key.SrcPort)<<24|uint64(key.DstPort)<<8|uint64(key.Proto))
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

func round(accumulator, word uint64) uint64 {
	return bits.RotateLeft64(accumulator+word*prime2, 31) * prime1
}

func absorb(h, word uint64) uint64 {
	return bits.RotateLeft64(h^round(0, word), 27)*prime1 + prime4
}

func merge(h, accumulator uint64) uint64 {
	return (h^round(0, accumulator))*prime1 + prime4
}

// stripe consumes the 32 bytes of two IPv6 addresses.
func stripe(seed uint64, key *Key) uint64 {
	a, b := round(seed+prime1+prime2, key.Src.Hi), round(seed+prime2, key.Src.Lo)
	c, d := round(seed, key.Dst.Hi), round(seed-prime1, key.Dst.Lo)
	h := bits.RotateLeft64(a, 1) + bits.RotateLeft64(b, 7) + bits.RotateLeft64(c, 12) + bits.RotateLeft64(d, 18)
	return merge(merge(merge(merge(h, a), b), c), d)
}
