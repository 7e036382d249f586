package memory

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

func bytesOf(mebibytes int) string { return fmt.Sprintln(mebibytes * mib) }

// machine has 16 GiB, half of it available, and a process of 100 MiB.
func machine(files map[string]string, rlimits map[int]uint64) state {
	root := fstest.MapFS{
		"proc/meminfo":     {Data: []byte("MemTotal: 16777216 kB\nMemFree: 1024 kB\nMemAvailable: 8388608 kB\n")},
		"proc/self/status": {Data: []byte("Name:\tfwd\nVmSize:\t 1048576 kB\nRssAnon:\t 102400 kB\nVmData:\t 204800 kB\n")},
	}
	for name, text := range files {
		root[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return readLimits(root, func(resource int) uint64 {
		if size, ok := rlimits[resource]; ok {
			return size
		}
		return unix.RLIM_INFINITY
	})
}

func TestTheTightestLimitRefuses(t *testing.T) {
	const (
		v2Mount = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
		v1Mount = "37 36 0:33 /docker/ab /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n40 36 0:36 /docker/ab /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
		none    = "9223372036854771712\n"
	)
	for name, c := range map[string]struct {
		files      map[string]string
		rlimits    map[int]uint64
		left, heap int // in MiB; a heap of 0 has no bound
		source     string
	}{
		"the host":    {left: 8192 - 128, source: "the host has"},
		"RLIMIT_DATA": {rlimits: map[int]uint64{unix.RLIMIT_DATA: 1024 * mib}, left: 1024 - 200 - 64, heap: 824, source: "RLIMIT_DATA"},
		"RLIMIT_AS":   {rlimits: map[int]uint64{unix.RLIMIT_AS: 2048 * mib}, left: 1024 - 64 - 128, heap: 960, source: "RLIMIT_AS"},
		"a slice that is fuller than the unit, less its page cache": {files: map[string]string{
			"proc/self/cgroup": "0::/system.slice/fwd.service\n", "proc/self/mountinfo": v2Mount,
			"sys/fs/cgroup/system.slice/fwd.service/memory.max": "max\n",
			"sys/fs/cgroup/system.slice/memory.max":             bytesOf(1024), "sys/fs/cgroup/system.slice/memory.current": bytesOf(900),
			"sys/fs/cgroup/system.slice/memory.stat": "active_file " + bytesOf(100) + "inactive_file " + bytesOf(200) + "slab_reclaimable " + bytesOf(100),
		}, left: 1024 - 500 - 64, heap: 1024, source: "/sys/fs/cgroup/system.slice/memory.max"},
		"a container's own namespace": {files: map[string]string{
			"proc/self/cgroup": "0::/\n", "proc/self/mountinfo": v2Mount, "sys/fs/cgroup/memory.max": bytesOf(512), "sys/fs/cgroup/memory.current": bytesOf(100),
		}, left: 512 - 100 - 32, heap: 512, source: "/sys/fs/cgroup/memory.max"},
		"version 1, mounted part of the way down": {files: map[string]string{
			"proc/self/cgroup": "5:cpu:/docker/ab\n4:memory:/docker/ab\n0::/\n", "proc/self/mountinfo": v1Mount,
			"sys/fs/cgroup/memory/memory.limit_in_bytes": bytesOf(512), "sys/fs/cgroup/memory/memory.usage_in_bytes": bytesOf(300),
			"sys/fs/cgroup/memory/memory.stat": "inactive_file 0\ntotal_inactive_file " + bytesOf(200),
		}, left: 512 - 100 - 32, heap: 512, source: "memory.limit_in_bytes"},
		"version 1, with an ancestor out of sight": {files: map[string]string{
			"proc/self/cgroup": "4:memory:/docker/ab\n", "proc/self/mountinfo": v1Mount,
			"sys/fs/cgroup/memory/memory.limit_in_bytes": none, "sys/fs/cgroup/memory/memory.stat": "hierarchical_memory_limit " + bytesOf(512),
		}, left: 512 - 32, heap: 512, source: "a cgroup above"},
		"version 1 without a limit": {files: map[string]string{
			"proc/self/cgroup": "4:memory:/docker/ab\n", "proc/self/mountinfo": v1Mount, "sys/fs/cgroup/memory/memory.limit_in_bytes": none,
		}, left: 8192 - 128, source: "the host has"},
	} {
		s := machine(c.files, c.rlimits)
		if err := Heap(c.left * mib).check(s); err != nil {
			t.Errorf("%s: all that is left %v", name, err)
		}
		if err := Heap(c.left*mib + 1).check(s); err == nil || !strings.Contains(err.Error(), c.source) {
			t.Errorf("%s: one byte more gave %v", name, err)
		}
		want := c.heap * mib / 32 * 31
		if c.heap == 0 {
			want = math.MaxInt
		}
		if got := s.heapLimit(0); got != want {
			t.Errorf("%s: the heap's bound is %d, want %d", name, got, want)
		}
	}
}

func TestTablesThatHaveYetToFillCountAsTaken(t *testing.T) {
	s := machine(nil, nil)
	if err := (Need{Resident: 1000 * mib, Promised: 8000 * mib}).check(s); err == nil || !strings.Contains(err.Error(), "only 164 MiB") {
		t.Errorf("got %v", err)
	}
	if err := (Need{Resident: Negligible, Promised: 80_000 * mib}).check(s); err != nil {
		t.Errorf("next to nothing %v", err)
	}
}
