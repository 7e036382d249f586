package natport

import (
	"unsafe"

	"example.com/fwd/internal/sys/prefetch"
)

// Wanted collects a few ports that are about to be taken or released.
type Wanted struct {
	words [prefetch.Batch]unsafe.Pointer
	count int
}

// Add notes a port, if there is room.
func (w *Wanted) Add(allocator *Allocator, port uint16) {
	if w.count < len(w.words) {
		w.words[w.count] = unsafe.Pointer(allocator.word(port))
		w.count++
	}
}

// Prefetch starts loading their bits.
func (w *Wanted) Prefetch() {
	for _, word := range w.words[:w.count] {
		prefetch.Line(word)
	}
}
