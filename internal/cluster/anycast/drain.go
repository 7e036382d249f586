package anycast

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"example.com/fwd/internal/sys/atomicfile"
)

// The node is drained if the file exists. Its content is not read, so damage to it cannot
// undo a drain.
const (
	drainFile    = "node-drained.json"
	drainContent = `{"version": 1}` + "\n"
)

// nodeDrain records whether the operator has drained the node.
type nodeDrain struct {
	path    string
	drained bool
	stored  bool // the file exists
}

func loadDrain(stateDir string) nodeDrain {
	path := filepath.Join(stateDir, drainFile)
	_, err := os.Lstat(path)
	return nodeDrain{path: path, drained: err == nil, stored: err == nil}
}

// set drains or enables the node. The change takes effect even if it cannot be stored.
func (d *nodeDrain) set(on bool) error {
	d.drained = on
	return d.store()
}

// store creates or removes the file, so that the next process starts in the same state.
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
