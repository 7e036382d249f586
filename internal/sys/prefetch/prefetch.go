//go:build amd64 || arm64

// Package prefetch asks the CPU to load memory ahead of its use.
package prefetch

import "unsafe"

// Line starts loading the cache line at p. It never faults.
//
//go:noescape
func Line(p unsafe.Pointer)
