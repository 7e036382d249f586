package flowstore

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Lock creates a state folder if need be, and locks it. The lock lasts while the returned file or
// a duplicate of its descriptor is open.
func Lock(stateDir string) (*os.File, error) {
	if err := os.MkdirAll(stateDir, 0o700); err != nil {
		return nil, fmt.Errorf("state_dir: %w; set it to a folder that fwd may write", err)
	}
	dir, err := os.Open(stateDir)
	if err != nil {
		return nil, fmt.Errorf("state_dir: %w; set it to a folder that fwd may read", err)
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = dir.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("state_dir %s is in use by a running fwd; stop that, or give each instance its own folder", stateDir)
		}
		return nil, fmt.Errorf("lock state_dir %s: %w; use a local file system", stateDir, err)
	}
	return dir, nil
}
