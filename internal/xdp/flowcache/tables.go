// Package flowcache is the Go side of offload: the memory that fwd shares with the XDP program,
// from which that repeats the workers' decisions. tables.h in package steer has the same layout.
//
//   - cache.go, entry.go: the rewrites of busy flows. They belong to whoever holds the flow's lock.
//   - listeners.go, slots.go: listeners, backends and Maglev tables, for packets that need no flow.
//     Only the goroutine that publishes snapshots writes them.
//   - clients.go: floods, and what is true of ranges of clients. Any worker writes these.
//   - egress.go: the devices to send by. Package nic writes them.
//   - counters.go: what the XDP program has counted.
//
// Nothing that a worker calls allocates or makes a system call. Start reading at Cache.Insert.
package flowcache

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"example.com/fwd/internal/hostnet/fib"
)

// The XDP program knows only the listeners and backends with IDs below these.
const (
	MaxListeners = 4096
	MaxBackends  = 16384
)

const (
	// The bounds on log2 of the number of cache entries in each family. A larger
	// cache has fewer collisions, but every hit then waits longer for memory.
	minCacheBits, maxCacheBits = 10, 20
	// There is room for this many slots of Maglev tables, or for 16 to each cache entry.
	minTableSlots = 1 << 22

	indexBits, ownBits, rangeBits = 14, 18, 17

	tickShift   = 28 // a tick of the shared clock is about a quarter of a second
	goldenRatio = 0x9e3779b97f4a7c15
)

type tables struct {
	enabled, serving, clock, tracedCount, cacheInUse, dropsTraced atomic.Uint32

	cookieKey        [2]uint64
	pathSeed         [6]uint64
	dutiesBeyondSYNs atomic.Uint64
	_                [4]uint64
	traced           [maxTraced][4]atomic.Uint64
	exits            [fib.MaxLinks][fib.Buckets]struct{ macVLAN, device atomic.Uint64 }
	listeners        [MaxListeners]listenerRecord
	backends         [MaxBackends]backendRecord
	ranges           [1 << rangeBits]rangeRecord
	index            [1 << indexBits]uint16

	cacheUsed  [2 << maxCacheBits / 64]atomic.Uint64
	rangesUsed [1 << rangeBits / 64]atomic.Uint64
	own        [1 << ownBits / 64]uint64
}

// Array is the shape of one BPF array.
type Array struct{ Elements, ElementSize int }

// Layout is the BPF arrays of a cache, by name.
type Layout map[string]Array

// LayoutFor lays out a cache of about this many entries in each family, for CPUs numbered below cpus.
func LayoutFor(entries, cpus int) Layout {
	entries = 1 << min(max(bits.Len(uint(entries-1)), minCacheBits), maxCacheBits)
	return Layout{
		"tables": {1, int(unsafe.Sizeof(tables{}))}, "lanes": {cpus, int(unsafe.Sizeof(lane{}))},
		"slots": {max(16*entries, minTableSlots) / 4, 8}, "cache4": {entries, 8 * entryWords4}, "cache6": {entries, 8 * entryWords6},
	}
}

// Size is how many bytes the arrays take.
func (l Layout) Size() (bytes int) {
	for _, array := range l {
		bytes += array.Elements * array.ElementSize
	}
	return bytes
}

// Cache is the shared memory.
type Cache struct {
	// The XDP program must be loaded with these. Shift is 64 less log2 of a family's entries.
	Seed  uint64
	Shift uint32

	shared   *tables
	lanes    []lane
	families [2]family // IPv4, IPv6
	slots    slotArena
	_        [64]byte
	count    atomic.Int64
}

func viewAs[T any](memory []byte) []T {
	var one *T
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), len(memory)/int(unsafe.Sizeof(*one)))
}

// New returns a cache in the zeroed memory of a Layout's arrays. The XDP program ignores it until Enable.
func New(memory map[string][]byte) *Cache {
	entries := len(memory["cache4"]) / (8 * entryWords4)
	return &Cache{
		Seed: rand.Uint64(), Shift: uint32(64 - bits.TrailingZeros(uint(entries))),
		shared: &viewAs[tables](memory["tables"])[0], lanes: viewAs[lane](memory["lanes"]), slots: slotArena{memory: viewAs[uint16](memory["slots"])},
		families: [2]family{
			{viewAs[atomic.Uint64](memory["cache4"]), entryWords4, 1, 0},
			{viewAs[atomic.Uint64](memory["cache6"]), entryWords6, 4, entries},
		},
	}
}

func bit(on bool) uint32 {
	if on {
		return 1
	}
	return 0
}

// Enable sets whether the XDP program does more than steer.
func (c *Cache) Enable(on bool) { c.shared.enabled.Store(bit(on)) }

// Enabled accepts a nil Cache.
func (c *Cache) Enabled() bool { return c != nil && c.shared.enabled.Load() != 0 }

// Serve has the XDP program follow the listeners from now on. It gives it the key of the SYN
// cookies, and the seed of the flow table's hash.
func (c *Cache) Serve(cookieKey [2]uint64, pathSeed [6]uint64) {
	c.shared.cookieKey, c.shared.pathSeed = cookieKey, pathSeed
	c.shared.serving.Store(1)
}

// Tick tells the XDP program the time with which to stamp the entries that it uses, and whether
// there are any. Each worker calls it before each batch.
func (c *Cache) Tick(now time.Duration) {
	c.noteUse()
	if tickEnd := uint32(now>>tickShift) + 1; c.shared.clock.Load() < tickEnd {
		c.shared.clock.Store(tickEnd)
	}
}

func (c *Cache) noteUse() {
	if inUse := bit(c.Len() > 0); c.shared.cacheInUse.Load() != inUse {
		c.shared.cacheInUse.Store(inUse)
	}
}

func mix(h, word uint64) uint64 {
	h = (h ^ word) * goldenRatio
	return h ^ h>>32
}
