// Package memory says whether the process may take more memory. It must ask first, because a
// Go program that is refused memory ends, and so does one that outgrows its cgroup.
package memory

import (
	"fmt"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
)

// Negligible is so little memory that it is never refused.
const Negligible = 4 << 20

// Need is memory that is about to be taken, in bytes.
type Need struct {
	// Resident is what the host and the cgroup must find.
	Resident int
	// Private and Shared are the new mappings, which rlimits count whether or not they are used.
	Private, Shared int
	// Promised is the private memory that the process has been granted so far. Tables take
	// their pages as they fill, so it may not be resident yet.
	Promised int
}

// Heap is the need for so many bytes of Go objects.
func Heap(bytes int) Need { return Need{Resident: bytes, Private: bytes} }

// Check returns an error, in the form "needs ..., but ...", if a limit has no room for need.
func Check(need Need) error {
	if max(need.Resident, need.Private+need.Shared) <= Negligible || need.check(read()) == nil {
		return nil
	}
	debug.FreeOSMemory() // garbage may be all that is in the way
	return need.check(read())
}

func (n Need) check(s state) error {
	for _, l := range s.limits {
		need, left := n.Private, l.size-l.used+s.heap.free+s.heap.released
		switch l.kind {
		case addressSpace:
			need += n.Shared
		case host, cgroup:
			need, left = n.Resident, l.size-l.used+s.heap.free-max(n.Promised-s.anonymous, 0)
		}
		// The collector needs room to work in, and so do the connections.
		left = max(left-min(l.size/16, 128<<20), 0)
		if need > Negligible && need > left {
			return fmt.Errorf("needs %s more memory, but only %s is left of the %s %s", Format(need), Format(left), Format(l.size), l.source)
		}
	}
	return nil
}

// BoundGarbage has the collector keep the heap within the cgroup's limit and the rlimits.
// Otherwise it lets the heap grow to twice what is in use. outsideHeap is the process's other
// memory. GOMEMLIMIT overrides it.
func BoundGarbage(outsideHeap int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(read().heapLimit(outsideHeap)))
	}
}

func (s state) heapLimit(outsideHeap int) int {
	least := math.MaxInt
	for _, l := range s.limits {
		switch l.kind {
		case cgroup:
			least = min(least, l.size-outsideHeap)
		case data, addressSpace:
			least = min(least, l.size-l.used+s.heap.mapped)
		}
	}
	if least == math.MaxInt {
		return least
	}
	return max(least-least/32, 0)
}

// heapState is the Go runtime's memory. What is free or released can be used again.
type heapState struct {
	mapped, free, released int
}

func readHeap() heapState {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	return heapState{int(samples[0].Value.Uint64()), int(samples[1].Value.Uint64()), int(samples[2].Value.Uint64())}
}

// Format writes a size for people.
func Format(bytes int) string {
	if bytes >= 10<<30 {
		return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
	}
	return fmt.Sprintf("%d MiB", (bytes+1<<19)>>20)
}
