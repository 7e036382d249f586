package handover

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// A successor has this long to prepare, while the predecessor forwards.
	prepareTimeout = 45 * time.Second
	// It has this long for each later step, in some of which nobody does.
	stepTimeout = 5 * time.Second
)

// Successor is the new process, as the old one sees it.
type Successor struct {
	// NewSockets is why the successor needs the queues to be released, or empty
	// if it has taken over the sockets.
	NewSockets string

	channel    *channel
	process    *os.Process
	sendRest   func() error
	rebindTime time.Duration
}

// start runs a command line as the successor, and waits until it is ready. It
// gets copies of the files, by name.
func start(command []string, manifest Manifest, files map[string]syscall.Conn) (*Successor, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("fwd is process 1, whose exit would end its container; restart it instead")
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	manifest.RebindTime = manifest.Sockets.RebindTime()
	s, contents := &Successor{rebindTime: manifest.RebindTime}, envelope{version, slices.Sorted(maps.Keys(files)), manifest}
	if s.channel, err = newChannel(pair[0]); err == nil {
		err = s.spawn(command, pair[1], &contents, files)
	}
	_ = unix.Close(pair[1])
	if err == nil {
		err = s.sendManifest(&contents)
	}
	if err != nil {
		return nil, s.Abort(err)
	}
	return s, nil
}

func (s *Successor) spawn(command []string, socket int, contents *envelope, files map[string]syscall.Conn) error {
	fds := []uintptr{0, 1, 2, uintptr(socket)}
	for _, name := range contents.Files {
		raw, err := files[name].SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { fds = append(fds, fd) }) // it stays open until this process stops
		}
		if err != nil {
			return fmt.Errorf("pass on %s: %w", name, err)
		}
	}
	for _, fd := range slices.Concat(contents.Sockets.FDs...) {
		fds = append(fds, uintptr(fd))
	}
	// The watchdog is for whichever process is the main one.
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "WATCHDOG_PID=") })
	pid, err := syscall.ForkExec(command[0], command, &syscall.ProcAttr{Env: append(env, envVariable+"=1"), Files: fds})
	if err != nil {
		return fmt.Errorf("run %s: %w", command[0], err)
	}
	s.process, err = os.FindProcess(pid)
	return err
}

func (s *Successor) sendManifest(contents *envelope) error {
	data, err := json.Marshal(contents)
	if err != nil {
		return err
	}
	_ = s.channel.SetDeadline(time.Now().Add(prepareTimeout))
	_ = s.channel.send(msgManifest, data) // if it has gone, it may have said why
	_, reason, err := s.channel.receive(msgReady)
	s.NewSockets = string(reason)
	return err
}

// PID is the successor's process ID.
func (s *Successor) PID() int { return s.process.Pid }

func (s *Successor) send(k messageType, payload []byte) error {
	_ = s.channel.SetDeadline(time.Now().Add(stepTimeout))
	return s.channel.send(k, payload)
}

// Precopy sends an engine's flows while it still forwards.
func (s *Successor) Precopy(table flowrecord.Table) (err error) {
	var data []byte
	sendAs := func(k messageType) func([]flowrecord.Record) error {
		return func(records []flowrecord.Record) error {
			data = flowstore.Append(data[:0], records)
			return s.send(k, data)
		}
	}
	if s.sendRest, err = table.Precopy(sendAs(msgFlows), sendAs(msgUpdates)); err != nil {
		_, _, err = s.channel.receive() // it may have said why
	}
	return err
}

// Transfer sends what is new since any Precopy, whose engine must have paused,
// and waits until it is restored.
func (s *Successor) Transfer() error {
	if s.sendRest == nil || s.sendRest() == nil {
		_ = s.send(msgEnd, nil) // as in introduce
	}
	if s.NewSockets != "" {
		_ = s.channel.SetDeadline(time.Now().Add(s.rebindTime))
	}
	_, _, err := s.channel.receive(msgLoaded)
	return err
}

// Commit lets the successor start. There is no way back unless it fails.
func (s *Successor) Commit() error { return s.send(msgCommit, nil) }

// awaitForwarding waits until the successor's workers run, and then lets go of it.
func (s *Successor) awaitForwarding() error {
	defer s.channel.Close()
	_, _, err := s.channel.receive(msgForwarding)
	return err
}

// Abort kills the successor, and returns the cause in a user's terms.
func (s *Successor) Abort(cause error) error {
	if s.channel != nil {
		defer s.channel.Close()
	}
	if s.process == nil {
		return cause
	}
	_ = s.process.Kill() // it may have ended already
	ended, _ := s.process.Wait()
	var remote remoteError
	switch {
	case errors.As(cause, &remote):
		return cause
	case errors.Is(cause, os.ErrDeadlineExceeded):
		return errors.New("the new process did not answer in time")
	}
	return fmt.Errorf("the new process ended before it took over (%s); check that the binary is a fwd, and see the log", ended)
}
