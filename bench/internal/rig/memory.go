package rig

import (
	"fmt"
	"os"
	"strings"

	"example.com/fwd/bench/internal/wire"
)

// CheckMemory refuses a flow table that would leave the machine short of memory.
func CheckMemory(mode wire.Rewrite, capacity int) error {
	const headroom = 256 << 20
	need := headroom + 64*capacity
	if mode.Translates() {
		need += 64 * capacity
	}
	available, err := procBytes("/proc/meminfo", "MemAvailable")
	if err == nil && available < need {
		return fmt.Errorf("%w: its table needs %d MiB and %d are available", ErrUnavailable, need>>20, available>>20)
	}
	return err
}

// Resident is how many bytes of memory fwd has now.
func (f *Fwd) Resident() (int, error) { return Resident(f.Instance.PID()) }

// Resident is how many bytes of memory a process has now.
func Resident(pid int) (int, error) { return procBytes(fmt.Sprintf("/proc/%d/status", pid), "VmRSS") }

func procBytes(file, field string) (int, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), field+":")
	var kibibytes int
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("%s has no %s: %w", file, field, err)
	}
	return kibibytes << 10, nil
}
