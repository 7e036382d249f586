package health

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type recorder struct {
	mu      sync.Mutex
	results []Result
}

func (r *recorder) report(result Result) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.results = append(r.results, result)
}

func (r *recorder) after(wait time.Duration) []Result {
	time.Sleep(wait)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.results
}

func pass(context.Context) error { return nil }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestIntervalsVaryWithinTheJitter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r recorder
		start := time.Now()
		defer Watch(Plan{pass, 2 * time.Second, 200 * time.Millisecond, time.Second}, 0, r.report).Stop()
		results := r.after(10 * time.Minute)
		if !results[0].At.Equal(start) {
			t.Errorf("the first probe waited %s", results[0].At.Sub(start))
		}
		shortest, longest := time.Hour, time.Duration(0)
		for i := 2; i < len(results); i++ {
			gap := results[i].At.Sub(results[i-1].At)
			shortest, longest = min(shortest, gap), max(longest, gap)
		}
		if shortest < 1800*time.Millisecond || longest > 2200*time.Millisecond || longest-shortest < 300*time.Millisecond {
			t.Errorf("gaps from %s to %s", shortest, longest)
		}
	})
}

func TestManyBackendsAreSpreadAndHangingOnesDelayNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const each = 2500
		var healthy, hanging recorder
		start := time.Now()
		for range each {
			defer Watch(Plan{hang, 2 * time.Second, 0, time.Minute}, 0, hanging.report).Stop()
			defer Watch(Plan{pass, 2 * time.Second, 0, time.Second}, 0, healthy.report).Stop()
		}
		results := healthy.after(4 * time.Second)
		if len(results) != 3*each || len(hanging.after(0)) != 0 {
			t.Fatalf("%d results, want %d", len(results), 3*each)
		}
		var tenths [10]int
		for _, result := range results[2*each:] {
			tenths[result.At.Sub(start)%(2*time.Second)/(200*time.Millisecond)]++
		}
		for _, n := range tenths {
			if n < each/20 || n > each/5 {
				t.Fatalf("probes by tenth of the interval: %v", tenths)
			}
		}
	})
}

func TestUpdatesNeitherStarveNorHurryProbes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r recorder
		plan := Plan{pass, time.Second, 0, time.Second}
		monitor := Watch(plan, 0, r.report)
		defer monitor.Stop()
		for range 200 {
			time.Sleep(50 * time.Millisecond)
			monitor.Update(plan)
		}
		if n := len(r.after(0)); n != 11 {
			t.Errorf("%d probes in 10 intervals, want 11", n)
		}

		monitor.Update(Plan{pass, time.Hour, 0, time.Second})
		before := len(r.after(time.Minute))
		monitor.Update(plan)
		if n := len(r.after(time.Second)) - before; n != 1 {
			t.Errorf("%d probes in the first shorter interval, want 1", n)
		}
	})
}

func TestStopAbandonsAProbe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r recorder
		monitor := Watch(Plan{hang, time.Second, 0, time.Minute}, 0, r.report)
		time.Sleep(time.Second)
		monitor.Stop()
		if results := r.after(time.Hour); len(results) != 0 {
			t.Errorf("reported %v", results)
		}
	})
}

func TestAnInconclusiveFirstProbeIsRepeatedSoon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r recorder
		unsent := func(context.Context) error { return ErrInconclusive }
		defer Watch(Plan{unsent, time.Hour, 0, time.Second}, 0, r.report).Stop()
		if n := len(r.after(time.Second)); n != 5 {
			t.Errorf("%d probes in a second, want 5", n)
		}
	})
}

func TestOwnStallIsInconclusive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := Run(t.Context(), time.Second, func(ctx context.Context) error {
			time.Sleep(5 * time.Second)
			return ctx.Err()
		})
		if got.Outcome != Inconclusive || got.Reason != "fwd itself stalled for 4s" {
			t.Errorf("got %+v", got)
		}
	})
}
