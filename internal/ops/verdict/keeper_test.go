package verdict

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

func TestAHungWorkerOrLoopWithdrawsTheRoutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var hung atomic.Bool
		seenAt := time.Now()
		var announced atomic.Int32
		k := NewKeeper(Options{Log: zap.NewNop(), Changed: func(_ *config.Config, v *Verdict) { announced.Store(int32(len(v.Announced))) }})
		cfg := configOf(dsr("up", vip4))
		cfg.BGP = &config.BGP{HoldTime: 3 * time.Second}
		go k.Watch(t.Context(), func() time.Duration {
			if !hung.Load() {
				seenAt = time.Now()
			}
			return time.Since(seenAt)
		})
		for i, step := range []struct {
			hung, loopRuns bool
			seconds        int
			want           string
		}{
			{false, true, 60, "serving"}, {true, true, 2, "serving"}, {true, true, 3, "failing workers_hung"}, {false, true, 1, "serving"},
			{false, false, 8, "serving"}, {false, false, 3, "failing loop_stalled"}, {false, true, 1, "serving"},
		} {
			hung.Store(step.hung)
			for range step.seconds {
				if step.loopRuns {
					k.Update(cfg, Facts{Pools: pools})
				}
				time.Sleep(time.Second)
				synctest.Wait()
			}
			node := k.Current().Node
			if got := describe(node.State, node.Reasons); got != step.want || node.Ready != (announced.Load() == 1) || step.want == "failing workers_hung" && k.WorkersRun() {
				t.Errorf("step %d: %s with %d announced, want %s", i+1, got, announced.Load(), step.want)
			}
		}
	})
}

// The workers' clock has jumped an hour here, as after a freeze of the whole process.
func TestBFDShortensTheWaitForAWorker(t *testing.T) {
	for interval, want := range map[time.Duration]time.Duration{
		0:                      9100 * time.Millisecond,
		50 * time.Millisecond:  600 * time.Millisecond,
		300 * time.Millisecond: 900 * time.Millisecond,
		10 * time.Second:       9100 * time.Millisecond,
	} {
		synctest.Test(t, func(t *testing.T) {
			withdrawn := make(chan struct{})
			k := NewKeeper(Options{Log: zap.NewNop(), Changed: func(_ *config.Config, v *Verdict) {
				if len(v.Announced) == 0 {
					close(withdrawn)
				}
			}})
			cfg, start := configOf(dsr("up", vip4)), time.Now()
			cfg.BGP = &config.BGP{HoldTime: 9 * time.Second, Peers: []config.BGPPeer{{}, {BFD: config.BFD{Interval: interval, Multiplier: 3}}}}
			k.Update(cfg, Facts{Pools: pools})
			go k.Watch(t.Context(), func() time.Duration { return time.Hour })
			<-withdrawn
			if took := time.Since(start); took != want {
				t.Errorf("with an interval of %s the routes went after %s, want %s", interval, took, want)
			}
		})
	}
}

func TestKeeperJudgesOnlyWhatHasChanged(t *testing.T) {
	k := NewKeeper(Options{Log: zap.NewNop(), Changed: func(*config.Config, *Verdict) {}})
	expect := func(want string) {
		t.Helper()
		if node := k.Current().Node; describe(node.State, node.Reasons) != want {
			t.Errorf("got %+v, want %s", node, want)
		}
	}
	release, cfg := k.Hold("wait"), configOf(dsr("up", vip4))
	if first, second := k.Update(cfg, Facts{Pools: pools}), k.Update(cfg, Facts{Pools: pools}); first != second {
		t.Error("the same facts were judged twice")
	}
	expect("failing starting")
	release()
	release()
	k.Note("full", "%v", errors.New("full"))
	expect("degraded full")
	k.Note("full", "%v", nil)
	k.Update(configOf(dsr("new", vip4)), Facts{Pools: pools})
	expect("degraded unchecked")
	k.Stop()
	expect("failing stopping unchecked")
}
