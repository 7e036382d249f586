//go:build !amd64 && !arm64

// Package prefetch asks the CPU to load memory ahead of its use.
package prefetch

import "unsafe"

// Line does nothing on this architecture.
func Line(unsafe.Pointer) {}
