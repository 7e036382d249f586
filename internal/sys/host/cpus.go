package host

import (
	"fmt"
	"io/fs"
	"path"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// minCoresToReserveOne is the size of the smallest machine on which a core is left to the
// control plane and the kernel. On a smaller one that would cost at least a quarter of the
// packet rate.
const minCoresToReserveOne = 5

// ChooseCPUs picks at most limit of the allowed CPUs for the workers: one on each physical
// core of the NUMA nodes that hold the NICs. nics are PCI addresses, and sys is the tree
// under /sys.
func ChooseCPUs(sys fs.FS, allowed []int, nics []string, limit int) []int {
	var nodes []string
	for _, nic := range nics {
		nodes = append(nodes, "node"+readLine(sys, path.Join("bus/pci/devices", nic, "numa_node")))
	}
	var all, near []int
	seen := map[string]bool{}
	for _, cpu := range allowed {
		folder := "devices/system/cpu/cpu" + strconv.Itoa(cpu)
		core := readLine(sys, folder+"/topology/thread_siblings_list")
		if core != "" && seen[core] {
			continue
		}
		seen[core], all = true, append(all, cpu)
		if slices.ContainsFunc(nodes, func(node string) bool { return exists(sys, folder+"/"+node) }) {
			near = append(near, cpu)
		}
	}
	if len(near) == 0 { // the NICs' node is unknown, or has no allowed CPU
		near = all
	}
	if len(all) >= minCoresToReserveOne {
		limit = min(limit, len(all)-1)
	}
	// Take the last ones, because the system's own work tends to run on the first.
	return near[max(len(near)-limit, 0):]
}

func readLine(sys fs.FS, file string) string {
	text, _ := fs.ReadFile(sys, file) // a container may hide it
	return strings.TrimSpace(string(text))
}

func exists(sys fs.FS, file string) bool {
	_, err := fs.Stat(sys, file)
	return err == nil
}

// OnlineCPUBound is one more than the highest number of a CPU that is online.
func OnlineCPUBound() int {
	list, _ := ReadValue("/sys/devices/system/cpu/online") // a container may hide it
	highest, _ := strconv.Atoi(list[strings.LastIndexAny(list, ",-")+1:])
	return max(highest+1, runtime.NumCPU())
}

// AllowedCPUs lists the CPUs in the process's affinity mask. A thread can still be pinned
// to others, such as isolated ones.
func AllowedCPUs() ([]int, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(unix.Getpid(), &set); err != nil {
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

// OnCPUs runs f on one of the given CPUs, so that the kernel allocates the memory that f
// first touches on that CPU's NUMA node.
func OnCPUs(cpus []int, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	err := unix.SchedGetaffinity(0, &before)
	if err == nil {
		err = unix.SchedSetaffinity(0, &set)
	}
	if err != nil {
		return fmt.Errorf("run on CPUs %v: %w", cpus, err)
	}
	defer unix.SchedSetaffinity(0, &before) //nolint:errcheck // it was in force a moment ago
	return f()
}
