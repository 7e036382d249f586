//go:build amd64 || arm64

package spin

// pause tells the CPU that this is a wait, so that it leaves the core to its
// other thread and asks less often for the line that the holder must write.
func pause()
