package steer

import (
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/offload"
)

// The bounds on the cache's entries for each family, as logarithms. A larger
// cache has fewer collisions, but every hit then waits longer for memory.
const (
	minCacheBits = 10
	maxCacheBits = 20
)

// cache is the flow cache's maps, and our mappings of them.
type cache struct {
	offload.Memory
	maps     map[string]*ebpf.Map
	mappings [][]byte
}

// AddCache gives the programs that are loaded from now on a flow cache of
// about this many entries. It is usable until Close.
func (s *Steering) AddCache(entries int) (*offload.Cache, error) {
	size := min(max(bits.Len(uint(entries-1)), minCacheBits), maxCacheBits)
	c := &cache{Memory: offload.Memory{Seed: rand.Uint64(), Shift: uint32(64 - size)}, maps: map[string]*ebpf.Map{}}
	s.cache = c
	s.spec.Maps["cache4"].MaxEntries, s.spec.Maps["cache6"].MaxEntries = 1<<size, 1<<size
	for name, memory := range map[string]*[]byte{"cache4": &c.Narrow, "cache6": &c.Wide, "exits": &c.Exits} {
		var err error
		if *memory, err = c.create(name, s.spec.Maps[name]); err != nil {
			return nil, fmt.Errorf("create the flow cache: %w; set dataplane.offload to false", err)
		}
	}
	return offload.New(c.Memory), nil
}

func (c *cache) create(name string, spec *ebpf.MapSpec) ([]byte, error) {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	c.maps[name] = m
	page := os.Getpagesize()
	size := (int(spec.MaxEntries*spec.ValueSize) + page - 1) / page * page
	memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		c.mappings = append(c.mappings, memory)
	}
	return memory, err
}

// addTo makes spec's program the one with the cache in front.
func (c *cache) addTo(spec *ebpf.CollectionSpec, shared map[string]*ebpf.Map, ifindex int) error {
	spec.Programs["steer"] = spec.Programs["steer_cached"]
	for name, m := range c.maps {
		shared[name] = m
	}
	return errors.Join(
		spec.Variables["cache_seed"].Set(c.Seed),
		spec.Variables["cache_shift"].Set(c.Shift),
		spec.Variables["own_ifindex"].Set(uint32(ifindex)),
	)
}

func (c *cache) close() {
	for _, memory := range c.mappings {
		_ = unix.Munmap(memory) // fails only for a range that is not a mapping
	}
	for _, m := range c.maps {
		_ = m.Close()
	}
}
