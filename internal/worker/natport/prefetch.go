package natport

import (
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
)

// Prefetcher collects a few ports that are about to be taken or released.
type Prefetcher struct {
	words [prefetch.Batch]unsafe.Pointer
	count int
}

// Add notes a port, if there is room.
func (p *Prefetcher) Add(allocator *Allocator, port uint16) {
	if p.count < len(p.words) {
		p.words[p.count] = unsafe.Pointer(allocator.word(port))
		p.count++
	}
}

// Prefetch starts loading the cache lines that hold those ports' bits.
func (p *Prefetcher) Prefetch() {
	for _, word := range p.words[:p.count] {
		prefetch.Line(word)
	}
}
