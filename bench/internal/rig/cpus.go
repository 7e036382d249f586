package rig

import (
	"fmt"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
)

// CPUs are the two that a benchmark uses. On a machine with one they are the same.
type CPUs struct {
	Measured  int // does all the work of a closed loop
	Secondary int // generates open-loop traffic, and runs the workers that wait for their turn
}

// ChooseCPUs takes the last CPU that this process may use as the measured one. The
// secondary one is a little below the middle of the list, so it is unlikely to be
// a hyperthread of the same core.
func ChooseCPUs() (CPUs, error) {
	allowed, err := host.AllowedCPUs()
	if err != nil {
		return CPUs{}, err
	}
	return CPUs{Measured: allowed[len(allowed)-1], Secondary: allowed[max(len(allowed)/2-2, 0)]}, nil
}

// OnCPU runs f on a thread of its own that is pinned to a CPU.
func OnCPU(cpu int, f func() error) error {
	done := make(chan error)
	go func() { done <- host.OnCPUs([]int{cpu}, f) }()
	return <-done
}

func pin(thread, cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(thread, &set); err != nil {
		return fmt.Errorf("pin a thread to CPU %d: %w", cpu, err)
	}
	return nil
}
