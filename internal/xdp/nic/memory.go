package nic

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/flowcache"
	"example.com/fwd/internal/xdp/xsk"
)

// cacheLayout returns nil if offload is ruled out.
func cacheLayout(cfg *config.Dataplane) flowcache.Layout {
	if cfg.Offload == config.OffloadOff || cfg.Offload == config.OffloadAuto && cfg.XDPMode == config.XDPGeneric {
		return nil
	}
	return flowcache.LayoutFor(2*cfg.MaxFlows, host.OnlineCPUBound())
}

// MemoryOf estimates the bytes of the flow cache and of the packet buffers. On a host without
// the interfaces it assumes that each has a queue for every listed CPU.
func MemoryOf(cfg *config.Dataplane) (cache, buffers int) {
	workers, queues, err := countQueues(cfg)
	if err != nil {
		workers = max(len(cfg.CPUs), 1)
		queues = workers * len(cfg.Interfaces)
	}
	return cacheLayout(cfg).Size(), xsk.BufferSize(workers, queues)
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
