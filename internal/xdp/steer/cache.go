package steer

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xdp/flowcache"
)

// AddCache gives the programs that are loaded from now on the memory for offload. It is usable
// until Close.
func (s *Steering) AddCache(layout flowcache.Layout) (*flowcache.Cache, error) {
	s.cacheMemory = map[string][]byte{}
	for name, array := range layout {
		var err error
		s.cacheMemory[name], err = s.createMapped(s.spec.Maps[name], array)
		if err != nil {
			return nil, fmt.Errorf("create the flow cache: %w; set dataplane.offload to false", err)
		}
	}
	cache := flowcache.New(s.cacheMemory)
	return cache, errors.Join(s.spec.Variables["cache_seed"].Set(cache.Seed), s.spec.Variables["cache_shift"].Set(cache.Shift))
}

func (s *Steering) createMapped(spec *ebpf.MapSpec, array flowcache.Array) ([]byte, error) {
	if int(spec.ValueSize) != array.ElementSize {
		return nil, fmt.Errorf("an element of %s has %d bytes in C and %d in Go", spec.Name, spec.ValueSize, array.ElementSize)
	}
	spec.MaxEntries = uint32(array.Elements)
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	s.shared[spec.Name] = m
	page, size := os.Getpagesize(), array.Elements*array.ElementSize
	memory, err := unix.Mmap(m.FD(), 0, (size+page-1)/page*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return memory[:size], nil
}
