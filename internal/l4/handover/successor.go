package handover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/process"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// A successor has this long to prepare, while the predecessor forwards.
	prepareTimeout = 45 * time.Second
	// It has this long for each later step. During some of those, neither process forwards.
	stepTimeout = 5 * time.Second
)

// Successor is the old process's handle on the new one.
type Successor struct {
	// NewSockets is the reason why the successor must bind its own sockets, for which the queues
	// must be released. It is empty if the successor reuses the predecessor's.
	NewSockets string
	// Killed names the other processes that had inherited the sockets, such as a wrapper script.
	Killed []string
	// FirstRelease is set by FinishFlows if the successor reads orders only from its own files.
	FirstRelease bool

	channel    *channel
	process    *process.Process
	heirs      process.Heirs
	exit       chan *os.ProcessState // of the process that was started; nil if that is not known
	disarm     func() bool           // keeps the end of the context from cancelling the upgrade
	committing bool
	sendRest   func() error
	rebindTime time.Duration

	wantsClients  bool
	clients       *pool.ClientsCopy // nil unless they are being sent
	clientsSentAt time.Time
}

// StartSuccessor runs a command as the successor, and waits until it is ready. The successor
// inherits files, to which those given to PassFile are added, and finds them by name. If ctx
// ends before Commit, the step under way fails.
func (o *Ownership) StartSuccessor(ctx context.Context, command []string, manifest Manifest, files map[string]syscall.Conn) (*Successor, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("fwd is process 1, whose exit would end its container; restart it instead")
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	maps.Copy(files, o.passedFiles)
	manifest.Fixed, manifest.RebindTime, manifest.ClientsFormat = o.fixed, manifest.Sockets.RebindTime(), pool.ClientsFormat
	s, contents := &Successor{rebindTime: manifest.RebindTime}, envelope{version, slices.Sorted(maps.Keys(files)), manifest}
	s.channel, err = newChannel(pair[0])
	if err == nil {
		err = process.RecordSenders(s.socket())
	}
	if err == nil {
		err = s.spawn(command, pair[1], &contents, files)
	}
	_ = unix.Close(pair[1])
	if err == nil {
		s.disarm = context.AfterFunc(ctx, func() { _ = s.channel.Close() })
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
	// Without WATCHDOG_PID, systemd's watchdog applies to whichever process is the main one.
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "WATCHDOG_PID=") })
	attributes := &syscall.ProcAttr{Env: append(env, envVariable+"=1"), Files: fds}
	if os.Getenv("NOTIFY_SOCKET") != "" {
		// systemd awaits a main process, and notices its death, only if it is its own child.
		attributes.Sys = &syscall.SysProcAttr{Cloneflags: unix.CLONE_PARENT}
	}
	s.heirs = process.NewHeirs(fds[firstFD:])
	pid, err := syscall.ForkExec(command[0], command, attributes)
	if err != nil {
		return fmt.Errorf("run %s: %w", command[0], err)
	}
	child, _ := os.FindProcess(pid) // it cannot fail on Linux
	s.process, err = process.Open(pid)
	if err != nil {
		_ = child.Kill()
	}
	exit := make(chan *os.ProcessState, 1)
	s.exit = exit
	go func() { // reaps it at once, however long this process lingers
		state, _ := child.Wait() // it fails for systemd's child
		_ = child.Release()
		exit <- state
	}()
	return err
}

func (s *Successor) socket() *net.UnixConn { return s.channel.Conn.(*net.UnixConn) }

func (s *Successor) sendManifest(contents *envelope) error {
	data, err := json.Marshal(contents)
	if err != nil {
		return err
	}
	_ = s.channel.SetDeadline(time.Now().Add(prepareTimeout))
	_ = s.channel.send(msgManifest, data) // if the successor has exited, receive gets its reason
	sender, err := process.Sender(s.socket())
	if err != nil {
		return err
	}
	k, reason, err := s.channel.receive(msgWantClients, msgReady)
	if k == msgWantClients {
		s.wantsClients = true
		_, reason, err = s.channel.receive(msgReady)
	}
	if err != nil {
		return err
	}
	s.NewSockets = string(reason)
	return s.unwrap(sender)
}

// unwrap makes the process that answered the successor, and kills the others that hold the
// sockets: a wrapper that did not exec, or its children. They would keep ports bound and queues
// taken after fwd had given them up. If the successor dies with them, the upgrade merely fails.
func (s *Successor) unwrap(pid int) error {
	if pid != 0 && pid != s.PID() {
		answering, err := process.Open(pid)
		if err != nil {
			return err
		}
		s.process, s.exit = answering, nil
	}
	s.Killed = s.heirs.Kill(s.PID(), stepTimeout)
	if len(s.Killed) > 0 && s.logsToOwnPipe() {
		return remoteError("the wrapper pipes the log into a process that would keep fwd's sockets open; have it exec fwd without a pipe")
	}
	return nil
}

// logsToOwnPipe reports whether the successor's standard error is a pipe that this process did
// not give it.
func (s *Successor) logsToOwnPipe() bool {
	ours, _ := os.Readlink("/proc/self/fd/2")
	its, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", s.PID()))
	return its != ours && strings.HasPrefix(its, "pipe:")
}

// PID is the successor's process ID.
func (s *Successor) PID() int { return s.process.PID }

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
			if err := s.send(k, data); err != nil || time.Since(s.clientsSentAt) < clientsInterval {
				return err
			}
			return s.sendClients(pool.FewChanges)
		}
	}
	s.sendRest, err = table.Precopy(sendAs(msgFlows), sendAs(msgUpdates))
	if err != nil {
		_, _, err = s.channel.receive() // the successor may have sent its reason
		return err
	}
	return s.catchUpOnClients(pool.FewChanges)
}

// FinishFlows sends the flows that changed since any Precopy, and waits until the successor has
// restored them. The engine must be paused.
func (s *Successor) FinishFlows() error {
	err := s.sendClients(pool.FewChanges)
	s.clients = nil // no more may lengthen the pause
	if err == nil && s.sendRest != nil {
		err = s.sendRest()
	}
	if err == nil {
		_ = s.send(msgEnd, nil) // after either failure, receive gets the successor's reason
	}
	if s.NewSockets != "" {
		_ = s.channel.SetDeadline(time.Now().Add(s.rebindTime))
	}
	_, abilities, err := s.channel.receive(msgLoaded)
	s.FirstRelease = len(abilities) == 0
	return err
}

// Commit tells the successor to start forwarding. Once it has succeeded, the upgrade cannot be
// undone.
func (s *Successor) Commit(changes Changes) error {
	data, err := json.Marshal(changes)
	if err != nil {
		return err
	}
	if alive := s.disarm(); !alive {
		return context.Canceled
	}
	s.committing = true
	return s.send(msgCommit, data)
}

// Signal passes on a signal that was meant for the service.
func (s *Successor) Signal(signal syscall.Signal) { _ = s.process.Signal(signal) } // it runs as the same user

// kill returns once no process holds what the successor inherited.
func (s *Successor) kill() {
	s.Signal(syscall.SIGKILL)
	_ = s.channel.Close()
	s.heirs.Kill(s.PID(), stepTimeout)
	<-s.process.Done()
}

// awaitForwarding waits until the successor's workers run, and closes the channel.
func (s *Successor) awaitForwarding() error {
	defer s.channel.Close()
	_, _, err := s.channel.receive(msgForwarding)
	return err
}

// Abort kills the successor, and turns the cause into an error for the operator.
func (s *Successor) Abort(cause error) error {
	if s.process == nil {
		if s.channel != nil {
			_ = s.channel.Close()
		}
		return cause
	}
	stopping := !s.disarm()
	s.kill()
	var remote remoteError
	switch {
	case stopping && !s.committing:
		return errors.New("fwd was told to stop")
	case errors.As(cause, &remote):
		return cause
	case errors.Is(cause, os.ErrDeadlineExceeded):
		return errors.New("the new process did not answer in time")
	}
	var how string
	if s.exit != nil {
		if state := <-s.exit; state != nil {
			how = fmt.Sprintf(" (%s)", state)
		}
	}
	return fmt.Errorf("the new process ended before it took over%s; check that the binary is a fwd, and see the log", how)
}
