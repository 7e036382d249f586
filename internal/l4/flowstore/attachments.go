package flowstore

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/sys/printable"
	"example.com/fwd/internal/xdp/nic"
)

// Attachments lists what a process has put on the host, so that it can be taken over or removed
// after a crash. It is a stored format.
type Attachments struct {
	Version int `json:"version"`
	// Boot is the kernel's boot ID. After a reboot nothing is attached any more, and the interface
	// and program numbers mean something else.
	Boot       string         `json:"boot"`
	Interfaces []string       `json:"interfaces"` // as configured; fwd may hold addresses for them
	Devices    nic.SavedState `json:"devices"`
}

// AttachmentFiles are the paths where Attachments are stored. There are two copies, because one
// folder may be full, or be wiped by a service manager.
type AttachmentFiles [2]string

// AttachmentFilesOf returns the paths for the instance with this state folder and admin socket.
func AttachmentFilesOf(stateDir, socket string) AttachmentFiles {
	return AttachmentFiles{filepath.Join(stateDir, "attached.json"), BesideSocket(socket, "attached.json")}
}

func bootID() string {
	id, _ := host.BootID() // without /proc, all boots look alike
	return id
}

// Read merges the files that were written since the last boot.
func (f AttachmentFiles) Read() (all Attachments) {
	for _, path := range f {
		data, err := os.ReadFile(path)
		if err != nil {
			continue
		}
		var t Attachments
		if err := json.Unmarshal(data, &t); err == nil && t.Version == version && t.Boot == bootID() {
			all.Interfaces, all.Devices = append(all.Interfaces, t.Interfaces...), all.Devices.Merge(t.Devices)
		}
	}
	return all
}

// Write fails only if no file can be written.
func (f AttachmentFiles) Write(t Attachments) error {
	t.Version, t.Boot = version, bootID()
	data, err := json.Marshal(t)
	if err != nil {
		return err
	}
	data = printable.JSON(data)
	first, second := atomicfile.WriteFile(f[0], data), atomicfile.WriteFile(f[1], data)
	if first == nil || second == nil {
		return nil
	}
	return errors.Join(first, second)
}

// Remove deletes the files.
func (f AttachmentFiles) Remove() {
	for _, path := range f {
		_ = os.Remove(path) // a leftover file only names programs that are gone
	}
}
