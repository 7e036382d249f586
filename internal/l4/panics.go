package l4

import (
	"encoding/hex"
	"fmt"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/worker/workerio"
)

// panicLogInterval keeps a stream of bad packets from filling the log.
const panicLogInterval = time.Second

// logPanics logs what the workers recover from, until stop is called.
func logPanics(log *zap.Logger, panics <-chan workerio.Panic) (stop func()) {
	stopped := make(chan struct{})
	go func() {
		for {
			select {
			case <-stopped:
				return
			case p := <-panics:
				log.Error("a worker recovered from a panic; please report this", zap.String("cause", fmt.Sprint(p.Cause)),
					zap.String("frame", hex.EncodeToString(p.Frame())), zap.String("stack", p.Stack()))
				time.Sleep(panicLogInterval)
			}
		}
	}()
	return func() { close(stopped) }
}
