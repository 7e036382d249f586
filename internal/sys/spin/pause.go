//go:build amd64 || arm64

package spin

// pause tells the CPU that this is a spin loop. It then yields the core to the sibling
// thread, and polls less often the cache line that the lock's holder must write.
func pause()
