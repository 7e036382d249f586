package atomicfile

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// A draft is a file that Replace has yet to rename. Its writer holds a lock on
// it, so one without a lock is of a process that has died.
const tempPrefix = ".fwd-draft-"

func createTemp(dir string) (*os.File, error) {
	for {
		file, err := os.CreateTemp(dir, tempPrefix+"*")
		if err != nil {
			return nil, err
		}
		_ = unix.Flock(int(file.Fd()), unix.LOCK_EX) // where there are no locks, Sweep gets none either
		var info unix.Stat_t
		if swept := unix.Fstat(int(file.Fd()), &info) == nil && info.Nlink == 0; !swept {
			return file, nil
		}
		_ = file.Close() // it did not have its lock yet
	}
}

// Sweep removes from a folder what was being written when a process died, as far
// as it can. Replace does so too.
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
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
		_ = os.Remove(path) // the next sweep tries again
	}
}
