package nic

import (
	"fmt"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xsk"
)

// shareQueues makes a worker for each queue, or deals the queues out if CPUs
// are fewer. A worker needs a queue on every port to send by, so the port with
// the fewest sets the most workers that there can be.
func (s *Set) shareQueues(chosen []int) error {
	allowed, err := allowedCPUs()
	if err != nil {
		return err
	}
	for _, cpu := range chosen {
		if !slices.Contains(allowed, cpu) {
			return fmt.Errorf("dataplane.cpus has CPU %d, which this process may not use; choose among %v", cpu, allowed)
		}
	}
	narrowest := slices.MinFunc(s.Ports, func(a, b *Port) int { return a.TwoWayQueues - b.TwoWayQueues })
	widest := slices.MaxFunc(s.Ports, func(a, b *Port) int { return a.Queues - b.Queues })
	cpus := chosen
	if len(cpus) == 0 {
		// The last ones, because the system's own work gathers on the first.
		cpus = allowed[max(len(allowed)-widest.Queues, 0):]
	}
	if len(cpus) > narrowest.TwoWayQueues {
		s.log.Warn("an interface has too few queues to use every CPU; `ethtool -L` adds queues",
			zap.String("interface", narrowest.Name), zap.Int("queues", narrowest.TwoWayQueues), zap.Int("cpus", len(cpus)))
		cpus = cpus[:narrowest.TwoWayQueues]
	}
	s.Workers = make([]Worker, len(cpus))
	for queue := range widest.Queues {
		w := &s.Workers[queue%len(cpus)]
		w.CPU, w.Queues = cpus[queue%len(cpus)], append(w.Queues, queue)
		for number, port := range s.Ports {
			if queue < port.Queues {
				w.places, w.Ports = append(w.places, xsk.Queue{Ifindex: port.ifindex, ID: queue}), append(w.Ports, uint8(number))
			}
		}
	}
	return nil
}

func allowedCPUs() ([]int, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, fmt.Errorf("list the CPUs: %w", err)
	}
	var cpus []int
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// CountWorkers returns how many workers Open would make for devices with so
// many two-way queues, or why it would refuse the CPUs.
func CountWorkers(queues, cpus []int) (int, error) {
	s := &Set{log: zap.NewNop()}
	for _, n := range queues {
		s.Ports = append(s.Ports, &Port{Queues: n, TwoWayQueues: n})
	}
	err := s.shareQueues(cpus)
	return len(s.Workers), err
}
