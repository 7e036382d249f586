package acl

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

func limited(limits Limits) Config {
	return Config{Services: map[string]Service{"web": {Limits: limits}}}
}

func spoofed(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{11, byte(n >> 16), byte(n >> 8), byte(n)})
}

func admitted(tries int, take func() Verdict) (n int) {
	for range tries {
		if take() == Admitted {
			n++
		}
	}
	return n
}

func TestABucketAgreesWithACountOfTokens(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rate := Rate{time.Duration(rapid.IntRange(1, 50).Draw(t, "every")), rapid.IntRange(1, 8).Draw(t, "burst")}
		limit := rapid.SampledFrom([]Limit{{PerSource: rate}, {Total: rate}}).Draw(t, "limit")
		gate, full := gateOf(limited(Limits{Flows: limit})), time.Duration(rate.Burst)*rate.Every
		now, credit := time.Duration(0), full
		for _, pause := range rapid.SliceOf(rapid.SampledFrom([]time.Duration{0, 0, 0, 1, 7, 40, 500})).Draw(t, "pauses") {
			now, credit = now+pause, min(credit+pause, full)
			want := credit >= rate.Every
			if want {
				credit -= rate.Every
			}
			if got := gate.TakeFlow(spoofed(0), now); (got == Admitted) != want {
				t.Fatalf("at %d: verdict %d with a credit of %d", now, got, credit)
			}
		}
	})
}

func TestASourceIsAnIPv4AddressOrAnIPv6Subnet(t *testing.T) {
	gate := gateOf(limited(Limits{Flows: Limit{PerSource: Rate{time.Second, 1}}, MaxSources: 64}))
	for _, step := range []struct {
		client string
		want   Verdict
	}{
		{"192.0.2.1", Admitted}, {"192.0.2.2", Admitted}, {"::ffff:192.0.2.1", SourceFlows}, {"0:0:c000:201::", Admitted},
		{"2001:db8::1", Admitted}, {"2001:db8::ffff:0:0:2", SourceFlows}, {"2001:db8:0:1::1", Admitted},
	} {
		if got := gate.TakeFlow(addr(step.client), time.Hour); got != step.want {
			t.Errorf("%s: verdict %d, want %d", step.client, got, step.want)
		}
	}
}

func TestSpoofedSourcesNeitherLockOutNorReset(t *testing.T) {
	const seconds, perStep, step = 3, 100, time.Millisecond
	for _, c := range []struct{ burst, repeats int }{{1, 1}, {20, 1}, {20, 3}, {2, 5}} {
		rate := Rate{100 * time.Millisecond, c.burst}
		gate, heavy, next := gateOf(limited(Limits{Flows: Limit{PerSource: rate}, MaxSources: 64})), addr("192.0.2.1"), 0
		passed := 0
		for now := time.Hour; now < time.Hour+seconds*time.Second; now += step {
			passed += admitted(30, func() Verdict { return gate.TakeFlow(heavy, now) })
			for range perStep {
				next++
				if admitted(c.repeats, func() Verdict { return gate.TakeFlow(spoofed(next), now) }) < min(c.repeats, c.burst) {
					t.Fatalf("%+v: a new source was refused", c)
				}
			}
		}
		if want := c.burst + seconds*10 - 1; passed != want {
			t.Errorf("%+v: the heavy sender passed %d times, want %d", c, passed, want)
		}
	}
}

func TestAHeavySenderIsCaughtDuringAFlood(t *testing.T) {
	gate := gateOf(limited(Limits{Flows: Limit{PerSource: Rate{time.Second, 10}}, MaxSources: 1024}))
	passed := 0
	for n := range 200_000 { // a hundred thousand a second
		now := time.Hour + time.Duration(n)*10*time.Microsecond
		gate.TakeFlow(spoofed(n), now)
		if n > 100_000 && n%100 == 0 {
			passed += admitted(1, func() Verdict { return gate.TakeFlow(addr("192.0.2.1"), now) })
		}
	}
	if passed > 20 {
		t.Errorf("%d of its thousand passed", passed)
	}
}

func TestAHeavySendersExcessCostsTheServiceNothing(t *testing.T) {
	gate := gateOf(limited(Limits{Flows: Limit{Rate{time.Second, 2}, Rate{time.Second, 10}}, MaxSources: 1024}))
	n := 0
	heavy := admitted(100, func() Verdict { return gate.TakeFlow(addr("192.0.2.1"), time.Hour) })
	calm := !gate.UnderPressure(time.Hour)
	others := admitted(100, func() Verdict { n++; return gate.TakeFlow(spoofed(n), time.Hour) })
	if heavy != 2 || others != 8 || !calm || !gate.UnderPressure(time.Hour) {
		t.Errorf("%d of the heavy sender and %d others passed; calm between them: %v", heavy, others, calm)
	}
}

func TestConcurrentCallersShareOneBurst(t *testing.T) {
	rate := Rate{time.Second, 5000}
	for _, limit := range []Limit{{PerSource: rate}, {Total: rate}} {
		gate := gateOf(limited(Limits{Packets: limit}))
		taker := func(leases *Leases) func() Verdict {
			return func() Verdict { return leases.TakePacket(gate, spoofed(0), true, time.Hour) }
		}
		var passed atomic.Int64
		var callers sync.WaitGroup
		taker(nil)()
		for range 4 {
			callers.Go(func() { passed.Add(int64(admitted(rate.Burst, taker(new(Leases))))) })
		}
		callers.Wait()
		if passed.Load() != 4999 {
			t.Errorf("%+v: %d passed", limit, passed.Load())
		}
	}
}

func TestOnlyAChangedLimitRefills(t *testing.T) {
	m, limits := NewManager(nil), Limits{Flows: Limit{Total: Rate{time.Second, 3}}}
	for _, step := range []struct{ burst, want int }{{3, 3}, {3, 0}, {4, 4}} {
		limits.Flows.Total.Burst = step.burst
		m.Configure(limited(limits))
		if got := admitted(9, func() Verdict { return m.Policy().Gate("web").TakeFlow(spoofed(0), time.Hour) }); got != step.want {
			t.Errorf("%+v: %d passed", step, got)
		}
	}
}
