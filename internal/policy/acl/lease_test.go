package acl

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// The workers come in bursts, and fall silent with tokens in hand.
func TestLeasesNeverAdmitMoreThanTheBucket(t *testing.T) {
	for seed := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, 0))
		rate := Rate{time.Duration(100 << random.IntN(5)), 200 << random.IntN(6)}
		gate, leases := gateOf(limited(Limits{Packets: Limit{Total: rate}})), make([]Leases, 4)
		full := time.Duration(rate.Burst) * rate.Every
		now, credit := time.Hour, full
		for range 200 {
			pause := time.Duration(random.Int64N(int64(full)>>random.IntN(14) + 1))
			now, credit = now+pause, min(credit+pause, full)
			for range 1 + random.IntN(3) {
				worker := &leases[random.IntN(len(leases))]
				passed := admitted(random.IntN(2*rate.Burst>>random.IntN(8)), func() Verdict { return worker.TakePacket(gate, spoofed(0), true, now) })
				credit -= time.Duration(passed) * rate.Every
				if credit < 0 {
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
				gate := gateOf(limited(Limits{Packets: Limit{Total: Rate{time.Second / limit, burst}}}))
				leases, word := make([]Leases, workers), &gate.packets.total.word
				asked, passed, writes := 0, 0, 0
				for now := time.Duration(0); now < span; now += batch * time.Second / time.Duration(offered) {
					worker := &leases[asked/batch%workers]
					for range batch {
						before := fullAt(word.Load())
						asked++
						if worker.TakePacket(gate, spoofed(0), true, now) == Admitted {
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

// A worker that is busy, but well below the limit, holds tokens while the bucket is full.
func TestLeasedTokensDoNotComeOnTopOfTheBurst(t *testing.T) {
	rate := Rate{time.Microsecond, 64_000}
	gate, leases, now := gateOf(limited(Limits{Packets: Limit{Total: rate}})), new(Leases), time.Hour
	take := func() Verdict { return leases.TakePacket(gate, spoofed(0), true, now) }
	for held := &leases.byLimiter[gate.packets.leaseSlot][0].tokens; *held < 32; now += 2 * rate.Every {
		take()
	}
	now += maxLeaseTime / 2
	if passed := admitted(2*rate.Burst, take); passed > rate.Burst || passed < rate.Burst*98/100 {
		t.Errorf("%d passed at once, of a burst of %d", passed, rate.Burst)
	}
}

func TestDemandCountsWhatWorkersAskedFor(t *testing.T) {
	m, leases := NewManager(nil), new(Leases)
	m.Configure(limited(Limits{Packets: Limit{Total: Rate{100 * time.Microsecond, 1000}}}))
	m.Policy().Divide(nil, time.Second)
	for now := time.Duration(0); now <= time.Second; now += 20 * time.Microsecond {
		leases.TakePacket(m.Policy().Gate("web"), spoofed(0), true, now)
	}
	if demand := m.Policy().Divide(nil, time.Second)["web/packets"]; demand != 50_001 {
		t.Errorf("a demand of %v", demand)
	}
}
