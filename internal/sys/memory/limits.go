package memory

import (
	"io/fs"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

type kind int

const (
	host kind = iota
	cgroup
	data
	addressSpace
)

type limit struct {
	kind       kind
	source     string // completes "the 1024 MiB ..."
	size, used int
}

// state is the limits that apply to the process, and what it has of them.
type state struct {
	limits    []limit
	anonymous int // its resident private memory
	heap      heapState
}

func read() state {
	s := readLimits(os.DirFS("/"), func(resource int) uint64 {
		rlimit := unix.Rlimit{Cur: unix.RLIM_INFINITY}
		_ = unix.Getrlimit(resource, &rlimit) // it fails only for an unknown resource
		return rlimit.Cur
	})
	s.heap = readHeap()
	return s
}

// readLimits leaves out a limit that it cannot read, as where a container hides the files.
func readLimits(root fs.FS, rlimit func(resource int) uint64) state {
	status := readNumbers(root, "proc/self/status")
	s := state{anonymous: status["RssAnon"]}
	if size := rlimit(unix.RLIMIT_DATA); size <= math.MaxInt {
		s.limits = append(s.limits, limit{data, "that RLIMIT_DATA (ulimit -d) allows", int(size), status["VmData"]})
	}
	if size := rlimit(unix.RLIMIT_AS); size <= math.MaxInt {
		const arena = 64 << 20 // Go reserves addresses in such steps
		s.limits = append(s.limits, limit{addressSpace, "that RLIMIT_AS (ulimit -v) allows", int(size), status["VmSize"] + arena})
	}
	s.limits = append(s.limits, cgroupLimits(root)...)
	if info := readNumbers(root, "proc/meminfo"); info["MemTotal"] > 0 {
		s.limits = append(s.limits, limit{host, "that the host has", info["MemTotal"], info["MemTotal"] - info["MemAvailable"]})
	}
	return s
}

// cgroupFiles are the names that differ between the versions of cgroups.
type cgroupFiles struct {
	limit, usage, statPrefix string
}

var (
	cgroupV1 = cgroupFiles{"memory.limit_in_bytes", "memory.usage_in_bytes", "total_"}
	cgroupV2 = cgroupFiles{"memory.max", "memory.current", ""}
)

func cgroupLimits(root fs.FS) (limits []limit) {
	for line := range strings.Lines(readText(root, "proc/self/cgroup")) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(line, ":")
		files, fsType := cgroupV2, "cgroup2"
		if namesMemory(controllers) {
			files, fsType = cgroupV1, "cgroup"
		} else if controllers != "" {
			continue
		}
		mount, below := findMount(root, fsType, group)
		for ; mount != ""; below = path.Dir(below) {
			if l, ok := files.read(root, path.Join(mount, below)); ok {
				limits = append(limits, l)
			}
			if below == "/" {
				break
			}
		}
	}
	return limits
}

func namesMemory(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }

// findMount returns where a cgroup's hierarchy is mounted, and the cgroup's path from there. In
// a container the mount begins part of the way down.
func findMount(root fs.FS, fsType, group string) (mount, below string) {
	for line := range strings.Lines(readText(root, "proc/self/mountinfo")) {
		left, right, _ := strings.Cut(line, " - ")
		place, system := strings.Fields(left), strings.Fields(right)
		if len(place) < 5 || len(system) < 3 || system[0] != fsType || fsType == "cgroup" && !namesMemory(system[2]) {
			continue
		}
		if rest, ok := strings.CutPrefix(group+"/", strings.TrimSuffix(place[3], "/")+"/"); ok {
			return strings.TrimPrefix(place[4], "/"), path.Clean("/" + rest)
		}
	}
	return "", ""
}

func (f cgroupFiles) read(root fs.FS, dir string) (l limit, ok bool) {
	size, err := strconv.Atoi(readText(root, path.Join(dir, f.limit))) // version 2 writes "max" for none
	if err != nil {
		return l, false
	}
	used, _ := strconv.Atoi(readText(root, path.Join(dir, f.usage)))
	stat := readNumbers(root, path.Join(dir, "memory.stat"))
	// The kernel drops its caches first.
	used -= stat[f.statPrefix+"active_file"] + stat[f.statPrefix+"inactive_file"] + stat["slab_reclaimable"]
	l = limit{cgroup, "that the cgroup allows (/" + path.Join(dir, f.limit) + ")", size, used}
	if inherited := stat["hierarchical_memory_limit"]; inherited > 0 && inherited < size {
		l.size, l.source = inherited, "that a cgroup above /"+dir+" allows" // which may be out of sight
	}
	return l, l.size < 1<<62 // version 1 writes a huge number for none
}

func readText(root fs.FS, file string) string {
	text, _ := fs.ReadFile(root, file)
	return strings.TrimSpace(string(text))
}

// readNumbers reads lines such as "MemTotal: 4 kB" and "active_file 4096", as bytes.
func readNumbers(root fs.FS, file string) map[string]int {
	numbers := map[string]int{}
	for line := range strings.Lines(readText(root, file)) {
		if words := strings.Fields(line); len(words) > 1 {
			n, _ := strconv.Atoi(words[1])
			if words[len(words)-1] == "kB" {
				n <<= 10
			}
			numbers[strings.TrimSuffix(words[0], ":")] = n
		}
	}
	return numbers
}
