package access

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// The workers come in bursts, and fall silent with tokens in hand.
func TestLeasesNeverAdmitMoreThanTheBucket(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		rate := Rate{time.Duration(100 << random.IntN(5)), 200 << random.IntN(8)}
		gate, leases := gateOf(limited(Limits{Packets: Limit{InAll: rate}})), make([]Leases, 4)
		full := time.Duration(rate.Burst) * rate.Every
		now, credit := time.Hour, full
		for range 400 {
			pause := time.Duration(random.Int64N(int64(full)>>random.IntN(14) + 1))
			now, credit = now+pause, min(credit+pause, full)
			for range 1 + random.IntN(3) {
				worker := &leases[random.IntN(len(leases))]
				passed := admitted(random.IntN(2*rate.Burst>>random.IntN(8)), func() Verdict { return worker.TakePacket(gate, forged(0), true, now) })
				if credit -= time.Duration(passed) * rate.Every; credit < 0 {
					t.Fatalf("seed %d, %+v: %d packets too many", seed, rate, -credit/rate.Every)
				}
			}
		}
	}
}

func TestWorkersGetTheWholeRateWithFewSharedWrites(t *testing.T) {
	const limit, burst, batch, span = 1_000_000, 64_000, 32, 200 * time.Millisecond
	for _, workers := range []int{1, 8} {
		for _, offered := range []int{limit * 98 / 100, 2 * limit} {
			t.Run(fmt.Sprint(offered, " a second on ", workers), func(t *testing.T) {
				gate := gateOf(limited(Limits{Packets: Limit{InAll: Rate{time.Second / limit, burst}}}))
				leases, word := make([]Leases, workers), &gate.packets.all.word
				asked, passed, writes := 0, 0, 0
				for now := time.Duration(0); now < span; now += batch * time.Second / time.Duration(offered) {
					worker := &leases[asked/batch%workers]
					for range batch {
						before := fullAt(word.Load())
						if asked++; worker.TakePacket(gate, forged(0), true, now) == Admitted {
							passed++
						}
						if fullAt(word.Load()) != before {
							writes++
						}
					}
				}
				if want := min(asked, (burst+int(span.Seconds()*limit))*98/100); passed < want || writes > passed/4 {
					t.Errorf("%d of %d passed with %d writes, want %d", passed, asked, writes, want)
				}
			})
		}
	}
}
