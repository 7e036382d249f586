package natport

import "math/bits"

const (
	allPorts  = 1 << 16
	portWords = allPorts / 64
)

// Set is a set of port numbers. The zero value is empty.
type Set struct {
	words [portWords]uint64
	size  int
}

// Add puts the ports from first to last in the set.
func (s *Set) Add(first, last uint16) {
	for port := int(first); port <= int(last); port++ {
		word, bit := &s.words[port/64], uint64(1)<<(port%64)
		s.size += bits.OnesCount64(bit &^ *word)
		*word |= bit
	}
}

func (s *Set) has(port uint16) bool { return s.words[port/64]>>(port%64)&1 != 0 }

// ComplementLen is how many ports are not in the set.
func (s *Set) ComplementLen() int { return allPorts - s.size }
