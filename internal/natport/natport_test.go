package natport

import (
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/simulate/fixedseed"
)

const workers = 4

func allBut(first, last uint16) *Set {
	var reserved Set
	for i := range reserved {
		reserved[i] = ^uint64(0)
	}
	for port := int(first); port <= int(last); port++ {
		reserved[port/64] &^= 1 << (port % 64)
	}
	return &reserved
}

func TestPortSetAddIncludesBothEnds(t *testing.T) {
	var set Set
	set.Add(0, 1023)
	set.Add(65000, 65535)
	if set != *allBut(1024, 64999) {
		t.Error("the set has other ports")
	}
}

func TestPortsAgreeWithASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := rapid.SampledFrom([]uint16{0, 60, 1024, 65528}).Draw(t, "first")
		last := first + rapid.Uint16Max(7).Draw(t, "more")
		ports, reserved := New(), allBut(first, last)
		ports.next.Store(uint32(first + rapid.Uint16Max(9).Draw(t, "start")))
		var taken []uint16
		t.Repeat(map[string]func(*rapid.T){
			"take": func(t *rapid.T) {
				port, ok := ports.Take(reserved)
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
				if ports.Used() != len(taken) {
					t.Fatalf("%d used, want %d", ports.Used(), len(taken))
				}
			},
		})
	})
}

func TestAPortRestsUntilAllOthersHadTheirTurn(t *testing.T) {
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

func TestConcurrentTakersShareOutEveryPortOnce(t *testing.T) {
	ports := New()
	var (
		got     [workers][]uint16
		running sync.WaitGroup
		none    Set
	)
	for worker := range workers {
		running.Go(func() {
			for port, ok := ports.Take(&none); ok; port, ok = ports.Take(&none) {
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
