package handover

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"

	"example.com/fwd/internal/config"
)

// Ownership is one process's turn at the host's programs, addresses and files. It
// is for one goroutine.
type Ownership struct {
	// Predecessor is nil unless an upgrade started this process.
	Predecessor *Predecessor

	passive     bool
	failure     error
	fixed       map[string]string
	passedFiles map[string]syscall.Conn
}

// Begin finds out whether an upgrade started this process.
func Begin() (*Ownership, error) {
	p, err := findPredecessor()
	return &Ownership{Predecessor: p, passive: p != nil, passedFiles: map[string]syscall.Conn{}}, err
}

// Upgraded reports whether there is a predecessor.
func (t *Ownership) Upgraded() bool { return t.Predecessor != nil }

// Guest reports whether what is on the host must be left as it is: before an
// upgrade has passed it to this process, or on from it.
func (t *Ownership) Guest() bool { return t.passive }

// Relieved reports whether another process is serving.
func (t *Ownership) Relieved() bool { return t.passive && t.failure == nil }

// Err is the error that Abandon was given.
func (t *Ownership) Err() error { return t.failure }

// Fix notes the settings that only a restart can change, and refuses any that
// differ from the predecessor's.
func (t *Ownership) Fix(file string, cfg *config.Config) error {
	t.fixed = map[string]string{
		"dataplane.interfaces": strings.Join(cfg.Dataplane.Interfaces, " "), "dataplane.xdp_mode": string(cfg.Dataplane.XDPMode),
		"admin.socket": cfg.Admin.Socket, "state_dir": cfg.StateDir,
	}
	for _, key := range slices.Sorted(maps.Keys(t.fixed)) {
		if t.Upgraded() && t.Predecessor.Fixed[key] != t.fixed[key] {
			return fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and upgrade", file, key)
		}
	}
	return nil
}

// Inherit returns the predecessor's file of that name, for the caller to close, or nil.
func (t *Ownership) Inherit(name string) *os.File { return t.Predecessor.take(name) }

// Bequeath has any successor get a file that stays open until this process stops.
func (t *Ownership) Bequeath(name string, file syscall.Conn) { t.passedFiles[name] = file }

// Acquire makes the host this process's, once it forwards.
func (t *Ownership) Acquire() {
	if t.passive = false; t.Upgraded() {
		t.Predecessor.sendForwarding()
		t.Predecessor.closeUnused()
	}
}

// StartSuccessor is start, with the fixed settings, the bequests and further files.
func (t *Ownership) StartSuccessor(command []string, manifest Manifest, extra map[string]*os.File) (*Successor, error) {
	files := maps.Clone(t.passedFiles)
	for name, file := range extra {
		files[name] = file
	}
	manifest.Fixed = t.fixed
	return start(command, manifest, files)
}

// Yield follows a successor's Commit, and waits until it forwards.
func (t *Ownership) Yield(successor *Successor) error {
	t.passive = true
	if err := successor.awaitForwarding(); err != nil {
		return t.Abandon(fmt.Errorf("the new process failed once it had taken over: %w; start fwd again to resume the connections", err))
	}
	return nil
}

// Abandon ends the tenure with nobody serving, and returns the cause. As after
// a crash, the programs and the recorded flows wait for the next start.
func (t *Ownership) Abandon(cause error) error {
	t.passive, t.failure = true, cause
	return cause
}

// Refuse tells a predecessor that still serves why it must carry on.
func (t *Ownership) Refuse(cause error) {
	if t.Upgraded() {
		t.Predecessor.refuse(cause)
	}
}
