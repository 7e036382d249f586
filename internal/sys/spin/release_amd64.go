//go:build !race

package spin

import (
	"sync/atomic"
	"unsafe"
)

// Release is a store-release: it stores a word after all earlier loads and stores. On
// amd64 a plain store does that. Go's atomic store is slower, since it also waits for
// earlier stores to reach the cache.
func Release(word *atomic.Uint32, value uint32) { *(*uint32)(unsafe.Pointer(word)) = value }

// Release64 is Release for a wider word.
func Release64(word *atomic.Uint64, value uint64) { *(*uint64)(unsafe.Pointer(word)) = value }
