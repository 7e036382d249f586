package natport

import (
	"math/bits"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

const workers = 4

func allBut(first, last uint16) *Set {
	var reserved Set
	if first > 0 {
		reserved.Add(0, first-1)
	}
	if last < 65535 {
		reserved.Add(last+1, 65535)
	}
	return &reserved
}

func TestASetCountsEachPortOnce(t *testing.T) {
	var set Set
	set.Add(0, 1023)
	set.Add(1000, 1024)
	set.Add(65000, 65535)
	if set.ComplementLen() != 65000-1025 {
		t.Errorf("%d ports are left", set.ComplementLen())
	}
}

func TestAReservedPortIsNeverReturned(t *testing.T) {
	for _, start := range []uint16{0, 99, 100, 101, 65535} {
		ports, reserved := New(), allBut(100, 100)
		ports.setCursor(start)
		if port, ok := ports.NextOldest(reserved); port != 100 || !ok {
			t.Errorf("from %d, the oldest of the only port is %d, %t", start, port, ok)
		}
		reserved.Add(100, 100)
		_, taken := ports.Take(reserved)
		if _, named := ports.NextOldest(reserved); taken || named {
			t.Errorf("of no ports, one was taken: %t, or named: %t", taken, named)
		}
	}
}

func TestSamplesDoNotGatherAfterAReservedRange(t *testing.T) {
	ports, reserved, first := New(), allBut(30_000, 65535), 0
	for range 100 {
		ports.RandomizeOutside(reserved)
		if port, _ := ports.NextOldest(reserved); port == 30_000 {
			first++
		}
	}
	if first > 10 {
		t.Errorf("%d of 100 samples were the same port", first)
	}
}

func TestPortsAgreeWithASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := rapid.SampledFrom([]uint16{0, 60, 1024, 65528}).Draw(t, "first")
		last := first + rapid.Uint16Max(7).Draw(t, "more")
		ports, reserved := New(), allBut(first, last)
		ports.next.Store(uint32(first + rapid.Uint16Max(9).Draw(t, "start")))
		var taken []uint16
		leases := make([]Leases, 2)
		leases[1].find(ports).taken = busyAfter
		t.Repeat(map[string]func(*rapid.T){
			"take": func(t *rapid.T) {
				port, ok := leases[rapid.IntRange(0, 1).Draw(t, "worker")].Take(ports, reserved)
				if ok != (len(taken) <= int(last-first)) || ok && (port < first || port > last || slices.Contains(taken, port)) {
					t.Fatalf("got %d, %t, with %v taken", port, ok, taken)
				}
				if ok {
					taken = append(taken, port)
				}
			},
			"release": func(t *rapid.T) {
				if len(taken) == 0 {
					t.Skip()
				}
				at := rapid.IntRange(0, len(taken)-1).Draw(t, "which")
				ports.Release(taken[at])
				taken = slices.Delete(taken, at, at+1)
			},
			"": func(t *rapid.T) {
				if ports.Used() != len(taken) || ports.Idle() != (len(taken) == 0) {
					t.Fatalf("%d used, want %d", ports.Used(), len(taken))
				}
			},
		})
	})
}

func TestAPortIsReusedOnlyAfterAllOthers(t *testing.T) {
	ports, reserved, seen := New(), allBut(1000, 1199), map[uint16]bool{}
	for range 200 {
		port, _ := ports.Take(reserved)
		ports.Release(port)
		seen[port] = true
	}
	if len(seen) != 200 {
		t.Errorf("200 flows in a row used %d ports", len(seen))
	}
}

func TestBusyWorkersGoRoundTogetherAndSeldomMoveTheCursor(t *testing.T) {
	const flows = 60_000
	ports, leases, seen, moves := New(), make([]Leases, workers), map[uint16]bool{}, 0
	for n := range flows {
		worker, before := bits.TrailingZeros(uint(n))%workers, ports.cursor() // at uneven rates
		port, _ := leases[worker].Take(ports, new(Set))
		ports.Release(port)
		seen[port] = true
		if ports.cursor() != before {
			moves++
		}
	}
	if len(seen) != flows || moves > flows/32 {
		t.Errorf("%d flows in a row used %d ports, and moved the cursor %d times", flows, len(seen), moves)
	}
}

func TestLastingPortsAreCountedAcrossWorkers(t *testing.T) {
	ports, colliding, leases := New(), New(), make([]Leases, workers)
	colliding.slot = ports.slot
	leases[0].CountLasting(colliding, 1) // so that this worker has no slot for ports
	for n := range 103 * workers {
		leases[n%workers].CountLasting(ports, 1)
	}
	if got := leases[1].Lasting(ports); got > 103*workers || got <= (103-maxDrift)*workers {
		t.Errorf("a worker sees %d of %d", got, 103*workers)
	}
	for i := range leases {
		leases[i].Expire(leaseTime)
	}
	if got, others := leases[1].Lasting(ports), leases[1].Lasting(colliding); got != 103*workers || others != 1 {
		t.Errorf("in the end it sees %d, and %d of the other allocator", got, others)
	}
}

func TestConcurrentTakersShareOutEveryPortOnce(t *testing.T) {
	ports := New()
	var (
		got     [workers][]uint16
		running sync.WaitGroup
		none    Set
	)
	for worker := range workers {
		running.Go(func() {
			leases := new(Leases)
			for port, ok := leases.Take(ports, &none); ok; port, ok = leases.Take(ports, &none) {
				got[worker] = append(got[worker], port)
			}
		})
	}
	running.Wait()
	all := slices.Sorted(slices.Values(slices.Concat(got[:]...)))
	if total, distinct := len(all), len(slices.Compact(all)); total != 1<<16 || distinct != total {
		t.Errorf("%d ports were taken, %d of them different", total, distinct)
	}
}
