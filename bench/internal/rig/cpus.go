package rig

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"
)

// CPUs are the two that a benchmark uses. On a machine with one they are the same.
type CPUs struct {
	Measured int // does all the work of a closed loop
	Spare    int // generates open-loop traffic, and keeps the workers that wait their turn
}

// ChooseCPUs takes the last CPU that this process may use, and one short of halfway
// there, which is unlikely to be another thread of the same core.
func ChooseCPUs() (CPUs, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return CPUs{}, fmt.Errorf("list the CPUs: %w", err)
	}
	var allowed []int
	for cpu := 0; len(allowed) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			allowed = append(allowed, cpu)
		}
	}
	return CPUs{Measured: allowed[len(allowed)-1], Spare: allowed[max(len(allowed)/2-2, 0)]}, nil
}

// OnCPU runs f on a thread of its own that is pinned to a CPU.
func OnCPU(cpu int, f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		var before unix.CPUSet
		err := unix.SchedGetaffinity(0, &before)
		if err == nil {
			err = pin(0, cpu)
		}
		if err == nil {
			err = f()
		}
		if unix.SchedSetaffinity(0, &before) == nil {
			runtime.UnlockOSThread() // else the thread ends with the goroutine
		}
		done <- err
	}()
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
