package atomicfile

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// tempPrefix marks the files that Replace has yet to rename. The writer holds a lock on
// such a file, so an unlocked one was left by a process that died.
const tempPrefix = ".fwd-draft-"

func createTemp(dir string) (*os.File, error) {
	for {
		file, err := os.CreateTemp(dir, tempPrefix+"*")
		if err != nil {
			return nil, err
		}
		_ = unix.Flock(int(file.Fd()), unix.LOCK_EX) // on a file system without locks, Sweep cannot lock it either
		var info unix.Stat_t
		removed := unix.Fstat(int(file.Fd()), &info) == nil && info.Nlink == 0
		if !removed {
			return file, nil
		}
		_ = file.Close() // a Sweep removed it before it was locked
	}
}

// Sweep removes the temporary files that dead processes left in a folder, ignoring errors.
// Replace calls it too.
func Sweep(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.Type().IsRegular() && strings.HasPrefix(entry.Name(), tempPrefix) {
			removeUnlessLocked(filepath.Join(dir, entry.Name()))
		}
	}
}

func removeUnlessLocked(path string) {
	file, err := os.OpenFile(path, os.O_WRONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer file.Close()
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		_ = os.Remove(path) // the next sweep tries again
	}
}
