package backendhost

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/sys/printable"
)

// DefaultStateDir holds the journals. A reboot empties it, and undoes the changes too.
const DefaultStateDir = "/run/fwd-backend"

const journalVersion = 1

// journal is the stored state of one network namespace: the setups that were
// requested, and the changes that fwd made for them.
type journal struct {
	Version int      `json:"version"`
	Setups  []setup  `json:"setups"`
	Applied []change `json:"made"` // oldest first; excludes settings that the host already had

	path string
}

// namespaceName returns a name for the current network namespace that is unique across
// namespaces and reboots.
func namespaceName() (string, error) {
	boot, err := host.BootID()
	if err != nil {
		return "", err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	id, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if errors.Is(err, unix.ENOPROTOOPT) { // before Linux 5.14 there is only the inode, which a later namespace may reuse
		var stat unix.Stat_t
		err = unix.Stat("/proc/thread-self/ns/net", &stat)
		id = stat.Ino
	}
	return fmt.Sprintf("%s-%d", boot, id), err
}

func loadJournal(dir string) (*journal, error) {
	name, err := namespaceName()
	if err != nil {
		return nil, fmt.Errorf("identify the network namespace: %w", err)
	}
	j := &journal{path: filepath.Join(dir, name+".json")}
	data, err := os.ReadFile(j.path)
	if errors.Is(err, fs.ErrNotExist) {
		return j, nil
	}
	if err == nil {
		err = j.parse(data)
	}
	if err != nil {
		return nil, fmt.Errorf("read the record of earlier changes, %s: %w", j.path, err)
	}
	return j, nil
}

func (j *journal) parse(data []byte) error {
	err := json.Unmarshal(data, j)
	if j.Version > journalVersion {
		return fmt.Errorf("it has version %d, and this fwd knows %d: use the fwd that wrote it", j.Version, journalVersion)
	}
	changes := slices.Clone(j.Applied)
	for _, s := range j.Setups {
		changes = append(changes, s.Needs...)
	}
	if err != nil || j.Version != journalVersion || slices.ContainsFunc(changes, func(c change) bool { return c.setting() == nil }) {
		return errors.New("it is damaged: undo what it lists by hand, and remove it")
	}
	return nil
}

// save replaces the file atomically. It is world-readable, so that --dry-run needs no
// privileges.
func (j *journal) save() error {
	if len(j.Setups)+len(j.Applied) == 0 {
		if err := os.Remove(j.path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	j.Version = journalVersion
	data, err := json.MarshalIndent(j, "", "  ")
	if err != nil {
		return err
	}
	next := j.path + ".next"
	if err := os.WriteFile(next, append(printable.JSON(data), '\n'), 0o644); err != nil {
		_ = os.Remove(next)
		return fmt.Errorf("record the change: %w", err)
	}
	return os.Rename(next, j.path)
}

// lockDir makes other `fwd backend` commands wait until the returned folder is closed.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, fmt.Errorf("make the folder for the record of changes: %w", err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil {
		_ = folder.Close()
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return folder, nil
}
