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

// Ownership tracks whether this process owns fwd's XDP programs, addresses and files on the host.
// An upgrade passes them from one process to the next. It is not safe for concurrent use.
type Ownership struct {
	// Predecessor is nil unless an upgrade started this process.
	Predecessor *Predecessor

	passive     bool
	failure     error
	fixed       map[string]string
	passedFiles map[string]syscall.Conn
}

// NewOwnership connects to the predecessor, if an upgrade started this process.
func NewOwnership() (*Ownership, error) {
	p, err := findPredecessor()
	return &Ownership{Predecessor: p, passive: p != nil, passedFiles: map[string]syscall.Conn{}}, err
}

// Upgraded reports whether there is a predecessor.
func (o *Ownership) Upgraded() bool { return o.Predecessor != nil }

// Passive reports whether this process must leave the host's state untouched, because it has not
// acquired it from its predecessor yet, or has released or abandoned it.
func (o *Ownership) Passive() bool { return o.passive }

// OtherIsServing reports whether a predecessor or successor is serving instead of this process.
func (o *Ownership) OtherIsServing() bool { return o.passive && o.failure == nil }

// Err is the error that Abandon was given.
func (o *Ownership) Err() error { return o.failure }

// SetFixedSettings stores the settings that only a restart can change. It fails if one differs
// from the predecessor's.
func (o *Ownership) SetFixedSettings(file string, cfg *config.Config) error {
	o.fixed = map[string]string{
		"dataplane.interfaces": strings.Join(cfg.Dataplane.Interfaces, " "), "dataplane.xdp_mode": string(cfg.Dataplane.XDPMode),
		"admin.socket": cfg.Admin.Socket, "state_dir": cfg.StateDir,
	}
	for _, key := range slices.Sorted(maps.Keys(o.fixed)) {
		if o.Upgraded() && o.Predecessor.Fixed[key] != o.fixed[key] {
			return fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and upgrade", file, key)
		}
	}
	return nil
}

// InheritFile returns the predecessor's file of that name, or nil. The caller closes it.
func (o *Ownership) InheritFile(name string) *os.File {
	if !o.Upgraded() {
		return nil
	}
	file := o.Predecessor.files[name]
	delete(o.Predecessor.files, name)
	return file
}

// PassFile registers a file for any successor to inherit. It must stay open until this process
// stops.
func (o *Ownership) PassFile(name string, file syscall.Conn) { o.passedFiles[name] = file }

// Acquire makes this process the owner. Call it once the process forwards.
func (o *Ownership) Acquire() {
	o.passive = false
	if o.Upgraded() {
		o.Predecessor.finish()
	}
}

// Release gives up ownership after a successor's Commit, and waits until the successor forwards.
func (o *Ownership) Release(successor *Successor) error {
	o.passive = true
	if err := successor.awaitForwarding(); err != nil {
		successor.kill() // one that hangs would keep fwd from starting again
		return o.Abandon(fmt.Errorf("the new process failed once it had taken over: %w; start fwd again to resume the connections", err))
	}
	return nil
}

// Abandon gives up ownership although no other process is serving, and returns the cause. The XDP
// programs and the saved flows stay for the next start, as after a crash.
func (o *Ownership) Abandon(cause error) error {
	o.passive, o.failure = true, cause
	return cause
}

// ReportFailure tells the predecessor, if any, why this process cannot take over.
func (o *Ownership) ReportFailure(cause error) {
	if o.Upgraded() {
		o.Predecessor.sendFailure(cause)
	}
}
