package health

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestSilenceBetweenRateLimitedErrorsIsNoPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dead atomic.Bool
		var passes, failures atomic.Int32
		var refusedAt time.Time
		plan := Plan{Interval: 100 * time.Millisecond, Timeout: 100 * time.Millisecond, Probe: func(ctx context.Context) error {
			if dead.Load() && time.Since(refusedAt) >= icmpInterval {
				refusedAt = time.Now()
				return errPortClosed
			}
			<-ctx.Done()
			return ErrQuiet
		}}
		refusedAt = time.Now() // as after an upgrade, whose predecessor has had the last error
		dead.Store(true)
		monitor := Watch(plan, 0, func(result Result) {
			if result.Outcome == Passed {
				passes.Add(1)
			} else {
				failures.Add(1)
			}
		})
		defer monitor.Stop()
		for range 10 {
			time.Sleep(2 * time.Second)
			monitor.Update(plan)
		}
		dead.Store(false)
		synctest.Wait()
		failed := failures.Load()
		if passes.Load() != 0 || failed < 15 {
			t.Fatalf("a dead server passed %d times, and failed %d", passes.Load(), failed)
		}
		time.Sleep(icmpDelay + time.Second)
		if passes.Load() < 5 || failures.Load() != failed {
			t.Errorf("a silent server passed %d times, and failed %d", passes.Load(), failures.Load()-failed)
		}
	})
}
