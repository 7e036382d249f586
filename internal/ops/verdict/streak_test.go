package verdict

import (
	"testing"
	"time"
)

func TestAStreakNeedsAttemptsAndTimeAndEnds(t *testing.T) {
	var s streak[int]
	now := time.Now()
	for i, step := range []struct {
		after         time.Duration
		tried, served uint64
		want          bool
	}{
		{0, 2, 0, false}, {10 * time.Second, 2, 0, false}, // too few
		{time.Second, 3, 0, false}, {time.Second, 3, 0, false}, {time.Second, 3, 0, true}, // the last could still have succeeded
		{time.Second, 900, 1, false}, {time.Second, 903, 1, false}, {2 * time.Second, 904, 1, true},
		{streakLife, 904, 1, true}, {time.Second, 904, 1, false}, // nobody tries any more
		{time.Second, 905, 1, false}, {5 * time.Second, 1, 0, false}, // the counters are new
	} {
		now = now.Add(step.after)
		if got := s.update(step.tried, step.served, i, now); got != step.want {
			t.Errorf("step %d: failing is %t", i, got)
		}
	}
}
