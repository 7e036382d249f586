// Package checksum computes the Internet checksum (RFC 1071) and updates one
// in place when a few words change (RFC 1624).
package checksum

import (
	"encoding/binary"
	"math/bits"
)

// Sum is a running one's complement sum. The zero value is the empty sum.
type Sum uint64

// Of returns the checksum of data, ready to store in a header. Over data that
// already holds a correct checksum it returns 0.
func Of(data []byte) uint16 {
	return ^Sum(0).AddBytes(data).Fold()
}

// Add adds the four 16-bit words of v. A narrower value is passed as it is.
func (s Sum) Add(v uint64) Sum {
	total, carry := bits.Add64(uint64(s), v, 0)
	return Sum(total + carry)
}

// AddBytes adds data as big-endian words. Only the last piece of a message may
// have an odd length.
func (s Sum) AddBytes(data []byte) Sum {
	// The sum commutes with byte order (RFC 1071, section 2), so the bulk is
	// loaded unswapped and the result is swapped once.
	var total, carry uint64
	for len(data) >= 32 {
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(data), 0)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(data[8:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(data[16:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(data[24:]), carry)
		total += carry
		data = data[32:]
	}
	for ; len(data) >= 8; data = data[8:] {
		total = uint64(Sum(total).Add(binary.LittleEndian.Uint64(data)))
	}
	var tail uint64
	for i, b := range data {
		tail |= uint64(b) << (8 * i)
	}
	return s.Add(bits.ReverseBytes64(uint64(Sum(total).Add(tail))))
}

// Replace records that the words of from became those of to, for Update.
func (s Sum) Replace(from, to uint64) Sum {
	return s.Add(^from).Add(to)
}

// Fold reduces the sum to 16 bits. Its complement is the checksum.
func (s Sum) Fold() uint16 {
	half := uint32((uint64(s) + bits.RotateLeft64(uint64(s), 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// Update returns what check becomes after the changes that Replace recorded.
// It is RFC 1624's equation 3.
func Update(check uint16, changes Sum) uint16 {
	return ^changes.Add(uint64(^check)).Fold()
}
