package steer

import (
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xdp/flowcache"
)

// The bounds on log2 of the number of cache entries in each family. A larger
// cache has fewer collisions, but every hit then waits longer for memory.
const (
	minCacheBits = 10
	maxCacheBits = 20
)

func cacheBits(entries int) int {
	return min(max(bits.Len(uint(entries-1)), minCacheBits), maxCacheBits)
}

// CacheSize is how many bytes AddCache takes.
func CacheSize(entries int) int {
	const ipv4Entry, ipv6Entry = 64, 128 // as in the maps' definitions
	return (ipv4Entry + ipv6Entry) << cacheBits(entries)
}

// AddCache gives the programs that are loaded from now on a flow cache of
// about this many entries. It is usable until Close.
func (s *Steering) AddCache(entries int) (*flowcache.Cache, error) {
	size := cacheBits(entries)
	c := &flowcache.Memory{Seed: rand.Uint64(), Shift: uint32(64 - size)}
	s.cache = c
	s.spec.Maps["cache4"].MaxEntries, s.spec.Maps["cache6"].MaxEntries = 1<<size, 1<<size
	for name, memory := range map[string]*[]byte{"cache4": &c.IPv4, "cache6": &c.IPv6, "exits": &c.Egress} {
		var err error
		*memory, err = s.createMapped(name)
		if err != nil {
			return nil, fmt.Errorf("create the flow cache: %w; set dataplane.offload to false", err)
		}
	}
	return flowcache.New(*c), errors.Join(s.spec.Variables["cache_seed"].Set(c.Seed), s.spec.Variables["cache_shift"].Set(c.Shift))
}

func (s *Steering) createMapped(name string) ([]byte, error) {
	spec := s.spec.Maps[name]
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	s.shared[name] = m
	page := os.Getpagesize()
	size := (int(spec.MaxEntries*spec.ValueSize) + page - 1) / page * page
	return unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
