//go:build amd64 || arm64

package prefetch

import "unsafe"

// Line starts loading the cache line at p. It never faults.
//
//go:noescape
func Line(p unsafe.Pointer)
