package pool

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestDowntimeSumsOutagesButNoDrain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b, c))
		r.must(r.Drain("web", c))
		for outages := uint64(1); outages <= maxTransitions; outages++ {
			r.set(refusing, a)
			r.advance(time.Minute)
			during := r.backend(a).DowntimeSeconds
			r.set(answering, a)
			r.advance(time.Minute)
			if after := r.backend(a).DowntimeSeconds; during < 55*outages || after < during || after > 65*outages {
				t.Fatalf("%d s during outage %d, and %d s after it", during, outages, after)
			}
		}
		if n := r.backend(b).DowntimeSeconds + r.backend(c).DowntimeSeconds; n > 0 {
			t.Errorf("the others were down for %d s", n)
		}
	})
}
