package backendhost

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// DefaultStateDir is emptied by a reboot, which undoes the changes too.
const DefaultStateDir = "/run/fwd-backend"

const journalVersion = 1

// journal is what has been asked of one network namespace, and done to it.
type journal struct {
	Version int      `json:"version"`
	Setups  []setup  `json:"setups"`
	Applied []change `json:"made"` // oldest first; not what the host had already

	path string
}

// namespaceName is one that no other namespace has, or has had.
func namespaceName() (string, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	id, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if errors.Is(err, unix.ENOPROTOOPT) { // before Linux 5.14: a number that a later namespace may reuse
		var stat unix.Stat_t
		err = unix.Stat("/proc/thread-self/ns/net", &stat)
		id = stat.Ino
	}
	return fmt.Sprintf("%s-%d", strings.TrimSpace(string(boot)), id), err
}

func loadJournal(dir string) (*journal, error) {
	name, err := namespaceName()
	if err != nil {
		return nil, fmt.Errorf("identify the network namespace: %w", err)
	}
	r := &journal{path: filepath.Join(dir, name+".json")}
	data, err := os.ReadFile(r.path)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err == nil {
		err = r.parse(data)
	}
	if err != nil {
		return nil, fmt.Errorf("read the record of earlier changes, %s: %w", r.path, err)
	}
	return r, nil
}

func (r *journal) parse(data []byte) error {
	err := json.Unmarshal(data, r)
	if r.Version > journalVersion {
		return fmt.Errorf("it has version %d, and this fwd knows %d: use the fwd that wrote it", r.Version, journalVersion)
	}
	changes := slices.Clone(r.Applied)
	for _, s := range r.Setups {
		changes = append(changes, s.Needs...)
	}
	if err != nil || r.Version != journalVersion || slices.ContainsFunc(changes, func(c change) bool { return c.setting() == nil }) {
		return errors.New("it is damaged: undo what it lists by hand, and remove it")
	}
	return nil
}

// save replaces the file in one step. Anybody may read it, for --dry-run.
func (r *journal) save() error {
	if len(r.Setups)+len(r.Applied) == 0 {
		if err := os.Remove(r.path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	r.Version = journalVersion
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	next := r.path + ".next"
	if err := os.WriteFile(next, append(data, '\n'), 0o644); err != nil {
		_ = os.Remove(next)
		return fmt.Errorf("record the change: %w", err)
	}
	return os.Rename(next, r.path)
}

// lockDir makes other commands wait until the returned folder is closed.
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
