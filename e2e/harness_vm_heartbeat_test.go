//go:build vm

package e2e

import (
	"os"
	"time"
)

// The heartbeat tells scripts/vm/boot that this process still runs. If it does not, the
// tests' own timeout cannot fire.
func init() {
	go func() {
		for ; ; time.Sleep(2 * time.Second) {
			_ = os.WriteFile(os.Getenv("HEARTBEAT"), []byte{'.'}, 0) // a failure shows as silence
		}
	}()
}
