package lab

import (
	"context"
	"fmt"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

// Await calls check until it returns nil. After the timeout it returns the last error.
func Await(ctx context.Context, timeout time.Duration, check func() error) error {
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %s: %w", timeout, err)
		}
		if completed := concurrent.Sleep(ctx, pause, nil); !completed {
			return context.Cause(ctx)
		}
	}
}
