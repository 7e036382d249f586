package listener

import "runtime"

// growStack gives a new goroutine the stack that a request needs. Growing it costs time for each
// frame that is on it, so that is best done in one step at the start. Pass false.
//
//go:noinline
func growStack(touch bool) { //nolint:unparam // a constant would let the compiler drop the frame
	if touch { // the frame is reserved even so, but not cleared
		var frame [5 << 10]byte
		runtime.KeepAlive(&frame)
	}
}
