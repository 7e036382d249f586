package health

import (
	"context"
	"io"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestFrozenAndSlowServersDiffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var delay, open atomic.Int64
		var last atomic.Pointer[Result]
		plan := Plan{Interval: 2 * time.Second, Timeout: time.Second, Probe: func(ctx context.Context) error {
			if n := open.Add(1); n > 2 {
				t.Error("more than one probe is open beside the check")
			}
			defer open.Add(-1)
			select {
			case <-time.After(time.Duration(delay.Load())):
				return nil
			case <-ctx.Done():
				return errNoData
			}
		}}
		monitor := Watch(plan, 0, func(result Result) { last.Store(&result) })
		defer monitor.Stop()
		for _, step := range []struct {
			delay, lasts time.Duration
			want         Outcome
		}{
			{9 * time.Second, time.Minute, Answered},
			{0, 5 * time.Second, Passed},
			{time.Hour, 10 * time.Second, Answered},
			{0, 4 * time.Second, Passed}, // which cancels the long probe
			{time.Hour, 10 * time.Second, Answered},
			{time.Hour, 6 * time.Second, Silent},
			{time.Hour, time.Minute, Silent},
			{3 * time.Second, 20 * time.Second, Answered},
		} {
			delay.Store(int64(step.delay))
			time.Sleep(step.lasts)
			monitor.Update(plan) // a reload forgets nothing
			if got := last.Load(); got.Outcome != step.want {
				t.Fatalf("%+v: outcome %d, %q", step, got.Outcome, got.Reason)
			}
		}
	})
}

func TestNoDataMeansNotOneByte(t *testing.T) {
	for sent, want := range map[string]bool{"": true, "HTTP/1.1 200 OK\r\n": false} {
		listener := listenTCP(t)
		go func() {
			if conn, err := listener.Accept(); err == nil {
				defer conn.Close()
				_, _ = io.WriteString(conn, sent)
				_, _ = io.Copy(io.Discard, conn)
			}
		}()
		target := netip.MustParseAddrPort(listener.Addr().String())
		got := Run(t.Context(), 500*time.Millisecond, NewProber(new(get("/", ""))).For(target, ""))
		if got.Outcome != Answered || got.noData != want {
			t.Errorf("after sending %q: %+v", sent, got)
		}
	}
}
