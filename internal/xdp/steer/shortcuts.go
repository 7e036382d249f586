package steer

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"
)

const shortcutBits = 8

// shortcuts is a direct-mapped array of IPv4 listeners, which the program checks
// before the slower hash map of claims. It has only the lowest claimed port of each
// block. Other ports, and a listener that loses its slot to another, are still found
// in the hash map.
type shortcuts struct {
	array     *ebpf.Map
	installed [1 << shortcutBits]uint64
}

func (s *shortcuts) set(claims Claims) error {
	const present, goldenRatio = 1 << 56, 0x9e3779b97f4a7c15
	var next [len(s.installed)]uint64
	for key, claim := range claims {
		ports := claim.Ports[Listener]
		at := slices.IndexFunc(ports[:], func(b uint8) bool { return b != 0 })
		if at < 0 || !key.addr.Is4() || key.block == noPortBlock {
			continue
		}
		first := key.block<<8 | uint16(at*8+bits.TrailingZeros8(ports[at]))
		encoded := present | uint64(key.proto)<<48 | uint64(bits.ReverseBytes16(first))<<32 | uint64(binary.LittleEndian.Uint32(key.addr.AsSlice()))
		slot := encoded * goldenRatio >> (64 - shortcutBits)
		next[slot] = max(next[slot], encoded)
	}
	for slot, encoded := range next {
		if encoded == s.installed[slot] {
			continue
		}
		if err := s.array.Put(uint32(slot), encoded); err != nil {
			return fmt.Errorf("steer a listener: %w", err)
		}
		s.installed[slot] = encoded
	}
	return nil
}
