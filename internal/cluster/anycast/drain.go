package anycast

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"example.com/fwd/internal/sys/atomicfile"
)

// The file's presence is what counts, so no damage to it can undo a drain.
const (
	drainFile    = "node-drained.json"
	drainContent = `{"version": 1}` + "\n"
)

// nodeDrain is the operator's order that a node draw no traffic.
type nodeDrain struct {
	path            string
	drained, stored bool
}

// loadDrain returns the order that a state folder holds.
func loadDrain(stateDir string) nodeDrain {
	path := filepath.Join(stateDir, drainFile)
	_, err := os.Lstat(path)
	return nodeDrain{path: path, drained: err == nil, stored: err == nil}
}

// set gives or lifts the order. That holds even if it cannot be stored.
func (d *nodeDrain) set(on bool) error {
	d.drained = on
	return d.store()
}

// store makes sure that the next process knows of the order as it stands.
func (d *nodeDrain) store() (err error) {
	switch {
	case d.drained == d.stored:
	case d.drained:
		err = atomicfile.WriteFile(d.path, []byte(drainContent))
	default:
		if err = os.Remove(d.path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err != nil {
		return fmt.Errorf("the last `fwd drain --node` or `fwd enable --node` is in force, but the next process would not know of it: %w; mend state_dir and repeat it", err)
	}
	d.stored = d.drained
	return nil
}
