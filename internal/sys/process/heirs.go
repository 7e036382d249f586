package process

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// tick is the unit of the times in /proc/PID/stat.
const tick = 10 * time.Millisecond

// Heirs are the processes that have inherited some sockets from this one, through any number
// of generations. Unlike a process group, none can leave while it holds one, and a terminal's
// signals still reach them.
type Heirs struct {
	sockets map[string]bool // as the links in /proc/PID/fd name them
	since   int64           // in ticks after boot
}

// NewHeirs must be called before the descriptors are passed on. Older processes that share
// the sockets are no heirs.
func NewHeirs(fds []uintptr) Heirs {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // that clock always exists
	h := Heirs{sockets: map[string]bool{}, since: now.Nano() / int64(tick)}
	for _, fd := range fds {
		var stat unix.Stat_t
		if err := unix.Fstat(int(fd), &stat); err == nil && stat.Mode&unix.S_IFMT == unix.S_IFSOCK {
			h.sockets[fmt.Sprintf("socket:[%d]", stat.Ino)] = true
		}
	}
	return h
}

// Kill kills all heirs but the one with the PID spare, and waits up to timeout until they have
// ended. It returns their names. It misses those that this user may not look into.
func (h Heirs) Kill(spare int, timeout time.Duration) (killed []string) {
	deadline := time.Now().Add(timeout)
	for { // an heir may have forked meanwhile
		found, names := h.find(spare)
		if len(found) == 0 {
			return killed
		}
		killed = append(killed, names...)
		for _, p := range found {
			_ = p.Signal(unix.SIGKILL) // the wait then runs out
		}
		for _, p := range found {
			if ended := p.Await(time.Until(deadline)); !ended {
				return killed
			}
		}
	}
}

func (h Heirs) find(spare int) (found []*Process, names []string) {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return nil, nil // it has the PIDs of another namespace
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == spare || pid == os.Getpid() {
			continue
		}
		if name, started := readStat(pid); started >= h.since && h.heldBy(pid) {
			if p, err := Open(pid); err == nil {
				found, names = append(found, p), append(names, name)
			}
		}
	}
	return found, names
}

func (h Heirs) heldBy(pid int) bool {
	folder := fmt.Sprintf("/proc/%d/fd/", pid)
	fds, _ := os.ReadDir(folder)
	return slices.ContainsFunc(fds, func(fd os.DirEntry) bool {
		target, _ := os.Readlink(folder + fd.Name())
		return h.sockets[target]
	})
}
