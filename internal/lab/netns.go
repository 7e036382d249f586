package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// namespaceDir is where `ip netns` and `nsenter` users look for namespaces.
const namespaceDir = "/run/netns"

// ExportNamespace names the host for `ip netns exec` until the lab closes, and returns
// the name. The name is a link to this program's descriptor, not a mount, so it
// cannot keep the namespace alive once the program is gone.
func (h *Host) ExportNamespace() (string, error) {
	if err := os.MkdirAll(namespaceDir, 0o755); err != nil {
		return "", err
	}
	removeStaleNames()
	name := fmt.Sprintf("fwd-%d-%s", os.Getpid(), h.Name)
	path := filepath.Join(namespaceDir, name)
	err := h.withNamespace(func(fd int) error {
		return os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd), path)
	})
	if err != nil {
		return "", fmt.Errorf("name host %s: %w", h.Name, err)
	}
	h.lab.OnClose(func() error { return os.Remove(path) })
	return name, nil
}

// removeStaleNames tidies up after labs that were killed.
func removeStaleNames() {
	paths, _ := filepath.Glob(filepath.Join(namespaceDir, "fwd-[0-9]*-*")) // fails only on a bad pattern
	for _, path := range paths {
		if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
			_ = os.Remove(path) // another lab may have been quicker
		}
	}
}
