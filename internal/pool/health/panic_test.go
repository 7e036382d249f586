package health

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/sys/panics"
)

func TestAPanicCostsOneCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		results, probes, before := make(chan Result), 0, panics.Count()
		probe := func(context.Context) error {
			probes++
			if probes == 1 {
				panic("in the probe")
			}
			return nil
		}
		monitor := Watch(Plan{Probe: probe, Interval: time.Second, Timeout: time.Second}, 0, func(r Result) {
			if probes == 2 {
				panic("in the report")
			}
			results <- r
		})
		defer monitor.Stop()
		if r := <-results; r.Outcome != Inconclusive || !strings.Contains(r.Reason, "in the probe") {
			t.Errorf("the check that panicked gave %+v", r)
		}
		if r, counted := <-results, panics.Count()-before; r.Outcome != Passed || counted != 2 {
			t.Errorf("the third check gave %+v, after %d panics", r, counted)
		}
	})
}
