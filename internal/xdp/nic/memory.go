package nic

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/internal/xdp/xsk"
)

func cacheEntries(cfg *config.Dataplane) int { return 2 * cfg.MaxFlows }

// MemoryOf estimates the bytes of the flow cache and of the packet buffers. On a host without
// the interfaces it assumes that each has a queue for every listed CPU.
func MemoryOf(cfg *config.Dataplane) (cache, buffers int) {
	if cfg.Offload {
		cache = steer.CacheSize(cacheEntries(cfg))
	}
	workers, queues, err := countQueues(cfg)
	if err != nil {
		workers = max(len(cfg.CPUs), 1)
		queues = workers * len(cfg.Interfaces)
	}
	return cache, xsk.BufferSize(workers, queues)
}

func countQueues(cfg *config.Dataplane) (workers, queues int, err error) {
	k, err := openKernel()
	if err != nil {
		return 0, 0, err
	}
	defer k.close()
	links, err := k.NamedLinks(cfg.Interfaces)
	if err != nil {
		return 0, 0, err
	}
	t, err := k.readTopology(links)
	if err != nil {
		return 0, 0, err
	}
	for _, d := range t.devices {
		queues += d.queues
	}
	cpus, err := t.chooseCPUs(cfg.CPUs)
	return len(cpus), queues, err
}
