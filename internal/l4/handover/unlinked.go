package handover

import (
	"encoding/json"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/printable"
	"example.com/fwd/internal/sys/process"
)

// A predecessor of the first release lingers without a link, so it hears of no stop or crash,
// and its HTTP/3 clients would keep their ports from the next start. A note in state_dir lets
// whichever process comes later end it.

const (
	unlinkedFile    = "lingering.json"
	unlinkedVersion = 1
)

type unlinkedNote struct {
	Version int `json:"version"`
	// Socket keeps an instance with a copy of state_dir from ending another's process.
	Socket  string           `json:"socket"`
	Process process.Identity `json:"process"`
}

// creatorOf returns the process that made a socket pair, or 0.
func creatorOf(fd int) int {
	credentials, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0
	}
	return int(credentials.Pid)
}

// NoteUnlinked writes the note, if the predecessor needs one. Call it after Acquire.
func (o *Ownership) NoteUnlinked() error {
	if !o.Upgraded() || o.Predecessor.Orders != nil {
		return nil
	}
	id, found := process.Identify(o.Predecessor.pid)
	if !found {
		return nil
	}
	data, err := json.Marshal(unlinkedNote{unlinkedVersion, o.fixed["admin.socket"], id})
	if err != nil {
		return err
	}
	return atomicfile.WriteFile(filepath.Join(o.fixed["state_dir"], unlinkedFile), printable.JSON(data))
}

// EndUnlinked stops the process in the note, kills it after grace, and waits for its exit. The
// caller must hold the admin socket and state_dir's lock, and no other process may be serving.
func (o *Ownership) EndUnlinked(grace time.Duration) {
	path := filepath.Join(o.fixed["state_dir"], unlinkedFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return
	}
	defer os.Remove(path)
	var note unlinkedNote
	if err := json.Unmarshal(data, &note); err != nil || note.Version != unlinkedVersion || note.Socket != o.fixed["admin.socket"] {
		return
	}
	p := note.Process.Open()
	if p == nil {
		return
	}
	_ = p.Signal(syscall.SIGTERM) // if it may not be signalled, the waits run out
	if ended := p.Await(grace); !ended {
		_ = p.Signal(syscall.SIGKILL)
		p.Await(stepTimeout)
	}
}
