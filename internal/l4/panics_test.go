package l4

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/worker/workerio"
)

func TestPanicsAreLoggedWithTheirFrameOnceASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, logged := observer.New(zap.ErrorLevel)
		panics, frame := make(chan workerio.Panic, 2), workerio.Frame{}
		frame.Load([]byte{0, 0xca, 0xfe}, 1, 3)
		panics <- workerio.NewPanic("first", &frame)
		panics <- workerio.NewPanic("second", nil)
		stop := logPanics(zap.New(core), panics)
		synctest.Wait()
		if logged.Len() != 1 {
			t.Fatalf("logged %v at once", logged.All())
		}
		if got := logged.All()[0].ContextMap(); got["cause"] != "first" || got["frame"] != "cafe" || !strings.Contains(got["stack"].(string), t.Name()) {
			t.Errorf("logged %v", got)
		}
		time.Sleep(3 * panicLogInterval)
		stop()
		if logged.Len() != 2 {
			t.Errorf("logged %v in the end", logged.All())
		}
	})
}
