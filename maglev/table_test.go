package maglev

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

func pool(n int) []Backend {
	backends := make([]Backend, n)
	for i := range backends {
		backends[i] = Backend{Name: fmt.Sprintf("10.0.%d.%d:80", i/256, i%256), Weight: 1}
	}
	return backends
}

func mustNew(t rapid.TB, backends []Backend, size int) *Table {
	t.Helper()
	table, err := New(backends, size)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// owners names the backend of each slot, asking as a user would.
func owners(t rapid.TB, backends []Backend, size int) []string {
	t.Helper()
	table := mustNew(t, backends, size)
	width := math.MaxUint64 / uint64(size)
	names := make([]string, size)
	for slot := range names {
		names[slot] = backends[table.Lookup(uint64(slot)*width+width/2)].Name
	}
	return names
}

func slotCounts(names []string) map[string]int {
	counts := map[string]int{}
	for _, name := range names {
		counts[name]++
	}
	return counts
}

func drawPool(t *rapid.T, maxWeight uint32) (backends []Backend, size int) {
	for _, name := range rapid.SliceOfNDistinct(rapid.String(), 1, 23, rapid.ID).Draw(t, "names") {
		backends = append(backends, Backend{name, rapid.Uint32Range(0, maxWeight).Draw(t, "weight")})
	}
	backends[0].Weight = max(backends[0].Weight, 1)
	return backends, rapid.SampledFrom([]int{23, 251, 2311}).Draw(t, "size")
}

// slowOwners follows steps 2 and 3 of the package's documentation literally.
func slowOwners(quotas map[string]int, names []string, size uint64) []string {
	table := map[uint64]string{}
	for round := 0; uint64(len(table)) < size; round++ {
		for _, name := range names {
			second := xxhash.NewWithSeed(1)
			_, _ = second.WriteString(name)
			offset, skip := xxhash.Sum64String(name)%size, 1+second.Sum64()%(size-1)
			for i := uint64(0); round < quotas[name]; i++ {
				if _, taken := table[(offset+i*skip)%size]; !taken {
					table[(offset+i*skip)%size] = name
					break
				}
			}
		}
	}
	result := make([]string, size)
	for slot, name := range table {
		result[slot] = name
	}
	return result
}

func TestFillIsAsDocumented(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		backends, size := drawPool(t, 1000)
		size = min(size, 251)
		got := owners(t, backends, size)
		names := slices.Compact(slices.Sorted(slices.Values(got)))
		if want := slowOwners(slotCounts(got), names, uint64(size)); !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestOnlyNamesAndRatiosCount(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		backends, size := drawPool(t, 65535)
		factor := rapid.Uint32Range(1, 65535).Draw(t, "factor")
		var same []Backend
		for _, b := range rapid.Permutation(backends).Draw(t, "order") {
			if b.Weight > 0 {
				same = append(same, Backend{b.Name, b.Weight * factor})
			}
		}
		if !slices.Equal(owners(t, backends, size), owners(t, same, size)) {
			t.Fatal("the tables differ")
		}
	})
}

func TestSharesFollowWeights(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		backends, size := drawPool(t, rapid.SampledFrom([]uint32{3, 100, math.MaxUint32}).Draw(t, "range"))
		counts := slotCounts(owners(t, backends, size))
		total := 0.0
		for _, b := range backends {
			total += float64(b.Weight)
		}
		// Backends too light for a slot get one at the others' expense.
		lent := 0.0
		for _, b := range backends {
			if counts[b.Name] == 1 {
				lent += max(0, 1-float64(b.Weight)/total*float64(size))
			}
		}
		for _, b := range backends {
			got, exact := float64(counts[b.Name]), float64(b.Weight)/total*float64(size)
			if (got == 0) != (b.Weight == 0) || got > exact+1 || got < exact-1-lent {
				t.Fatalf("%q of weight %d has %v slots, want %.2f", b.Name, b.Weight, got, exact)
			}
		}
	})
}

func TestRemovalMovesFewOtherSlots(t *testing.T) {
	for _, n := range []int{10, 100, 1000} {
		backends, size := pool(n), SizeFor(n)
		before := owners(t, backends, size)
		const trials = 10
		var mean, worst float64
		for trial := range trials {
			gone := trial * n / trials
			after := owners(t, slices.Delete(slices.Clone(backends), gone, gone+1), size)
			share := movedAmongOthers(before, after, backends[gone].Name)
			mean, worst = mean+share/trials, max(worst, share)
		}
		t.Logf("1 of %d removed, %d slots: %.2f%% of the others' slots move, at worst %.2f%%", n, size, 100*mean, 100*worst)
		if worst > 0.01 {
			t.Errorf("1 of %d removed: %.2f%% of the others' slots move, want at most 1%%", n, 100*worst)
		}
	}
}

func TestSmallWeightChangeMovesFewSlots(t *testing.T) {
	for _, n := range []int{2, 10, 100} {
		backends := pool(n)
		for i := range backends {
			backends[i].Weight = uint32(100 * (1 + i%3))
		}
		before := owners(t, backends, SizeFor(n))
		backends[0].Weight += 10
		after := owners(t, backends, SizeFor(n))

		needed := slotCounts(after)[backends[0].Name] - slotCounts(before)[backends[0].Name]
		moved := 0
		for slot := range before {
			if before[slot] != after[slot] {
				moved++
			}
		}
		t.Logf("weight 100 to 110 among %d: %d slots move where %d must", n, moved, needed)
		if limit := needed + len(before)/100; needed <= 0 || moved > limit {
			t.Errorf("among %d: %d slots move where %d must, want at most %d", n, moved, needed, limit)
		}
	}
}

func movedAmongOthers(before, after []string, gone string) float64 {
	moved, others := 0, 0
	for slot, name := range before {
		if name != gone {
			others++
			if after[slot] != name {
				moved++
			}
		}
	}
	return float64(moved) / float64(others)
}

func TestMostBackends(t *testing.T) {
	if got := len(slotCounts(owners(t, pool(MaxBackends), 65537))); got != MaxBackends {
		t.Errorf("%d backends have slots, want %d", got, MaxBackends)
	}
}

func TestOneBackendNeedsNoTable(t *testing.T) {
	table := mustNew(t, []Backend{{"idle", 0}, {"only", 5}}, 65537)
	if len(table.slots) != 1 || table.Lookup(0) != 1 || table.Lookup(math.MaxUint64) != 1 {
		t.Errorf("slots = %v, want [1]", table.slots)
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		backends []Backend
		size     int
		want     string
	}{
		{nil, 7, "no backend has a positive weight"},
		{[]Backend{{"a", 0}}, 7, "no backend has a positive weight"},
		{[]Backend{{"a", 1}, {"b", 1}, {"a", 0}}, 7, `two backends are named "a"`},
		{pool(MaxBackends + 1), 6553621, "the limit is 65536"},
		{pool(8), 7, "too small for 8 backends; try 65537"},
		{pool(1), -7, "too small"},
		{pool(1), 1, "not a prime"},
		{pool(2), 65536, "not a prime"},
		{pool(2), math.MaxInt32, "not below the limit"},
	} {
		if _, err := New(c.backends, c.size); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%d backends, size %d: error %v, want %q", len(c.backends), c.size, err, c.want)
		}
	}
}

func TestLookupDoesNotAllocate(t *testing.T) {
	table := mustNew(t, pool(3), 251)
	v4, v6 := netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("[2001:db8::1]:1")
	if n := testing.AllocsPerRun(100, func() {
		table.Lookup(FlowHash(6, v4, v4) ^ FlowHash(6, v6, v6) ^ SourceHash(v4.Addr()) ^ SourceHash(v6.Addr()))
	}); n != 0 {
		t.Errorf("%v allocations, want 0", n)
	}
}

func BenchmarkNew(b *testing.B) {
	for _, n := range []int{1, 2, 10, 100, 1000, MaxBackends} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			backends := pool(n)
			for b.Loop() {
				mustNew(b, backends, SizeFor(n))
			}
		})
	}
}

func BenchmarkFlowLookup(b *testing.B) {
	table := mustNew(b, pool(100), SizeFor(100))
	client, service := netip.MustParseAddr("198.51.100.7"), netip.MustParseAddrPort("192.0.2.10:80")
	for port := uint16(0); b.Loop(); port++ {
		table.Lookup(FlowHash(6, netip.AddrPortFrom(client, port), service))
	}
}
