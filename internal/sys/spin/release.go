//go:build !amd64 || race

package spin

import "sync/atomic"

// Release is a store-release: it stores a word after all earlier loads and stores.
func Release(word *atomic.Uint32, value uint32) { word.Store(value) }

// Release64 is Release for a wider word.
func Release64(word *atomic.Uint64, value uint64) { word.Store(value) }
