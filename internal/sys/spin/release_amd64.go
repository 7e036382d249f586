//go:build !race

package spin

import (
	"sync/atomic"
	"unsafe"
)

// Release stores a word after all earlier loads and stores. On amd64 any store
// does that; Go's atomic one also waits for those stores to reach the cache.
func Release(word *atomic.Uint32, value uint32) { *(*uint32)(unsafe.Pointer(word)) = value }

// Release64 is Release for a wider word.
func Release64(word *atomic.Uint64, value uint64) { *(*uint64)(unsafe.Pointer(word)) = value }
