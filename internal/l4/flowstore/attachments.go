package flowstore

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/xdp/nic"
)

// Attachments is what a fwd has put on the host.
type Attachments struct {
	Version int `json:"version"`
	// Boot identifies the kernel's run: after a reboot nothing is left, and the
	// numbers mean something else.
	Boot       string     `json:"boot"`
	Interfaces []string   `json:"interfaces"` // as configured; they may hold addresses
	Devices    nic.Traces `json:"devices"`
}

// AttachmentFiles are the places where Traces are noted. There are two, so that one
// folder may be full, or wiped by a service manager.
type AttachmentFiles [2]string

// TracesOf returns an instance's files.
func TracesOf(stateDir, socket string) AttachmentFiles {
	return AttachmentFiles{filepath.Join(stateDir, "attached.json"), besideSocket(socket, "attached.json")}
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without /proc, all boots look alike
	return strings.TrimSpace(string(id))
}

// Read returns all that the files say of this boot.
func (f AttachmentFiles) Read() (all Attachments) {
	for _, path := range f {
		var t Attachments
		if data, err := os.ReadFile(path); err != nil || json.Unmarshal(data, &t) != nil || t.Version != version || t.Boot != bootID() {
			continue
		}
		all.Interfaces, all.Devices = append(all.Interfaces, t.Interfaces...), all.Devices.With(t.Devices)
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
	first, second := atomicfile.WriteFile(f[0], data), atomicfile.WriteFile(f[1], data)
	if first == nil || second == nil {
		return nil
	}
	return errors.Join(first, second)
}

// Remove deletes the files.
func (f AttachmentFiles) Remove() {
	for _, path := range f {
		_ = os.Remove(path) // one that stays names programs that are gone
	}
}
