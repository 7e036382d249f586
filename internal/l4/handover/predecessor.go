package handover

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/worker/flowrecord"
)

// Predecessor is the old process, as the new one sees it.
type Predecessor struct {
	Manifest
	channel *channel
	files   map[string]*os.File
}

// findPredecessor returns nil unless an upgrade started this process.
func findPredecessor() (*Predecessor, error) {
	if os.Getenv(envVariable) == "" {
		return nil, nil //nolint:nilnil // an ordinary start
	}
	_ = os.Unsetenv(envVariable) // fails only for a bad name
	c, err := newChannel(firstFD)
	if err != nil {
		return nil, err
	}
	p := &Predecessor{channel: c, files: map[string]*os.File{}}
	if err := p.readManifest(); err != nil {
		p.refuse(err)
		return nil, err
	}
	return p, nil
}

func (p *Predecessor) readManifest() error {
	_, data, err := p.channel.receive(msgManifest)
	if err != nil {
		return fmt.Errorf("hear from the running fwd: %w", err)
	}
	var contents envelope
	if err := json.Unmarshal(data, &contents); contents.Version != version {
		return fmt.Errorf("the running fwd hands over in format %d and the new one takes %d; restart instead", contents.Version, version)
	} else if err != nil {
		return fmt.Errorf("read the running fwd's state: %w", err)
	}
	p.Manifest = contents.Manifest
	fd := firstFD
	next := func() int {
		fd++
		unix.CloseOnExec(fd)
		return fd
	}
	for _, name := range contents.Files {
		p.files[name] = os.NewFile(uintptr(next()), name)
	}
	for _, queues := range p.Sockets.Queues {
		var fds []int
		for range len(queues) + 1 {
			fds = append(fds, next())
		}
		p.Sockets.FDs = append(p.Sockets.FDs, fds)
	}
	return nil
}

// take returns a file that was passed on, for the caller to close. It is nil if
// there is no such file, or no predecessor.
func (p *Predecessor) take(name string) *os.File {
	if p == nil {
		return nil
	}
	defer delete(p.files, name)
	return p.files[name]
}

// ReceiveFlows has the predecessor pause, and restores its flows to an engine. If
// newSockets says why, the predecessor also closes its sockets.
func (p *Predecessor) ReceiveFlows(table flowrecord.Table, newSockets string, stats *flowrecord.RestoreStats) error {
	if err := p.channel.send(msgReady, []byte(newSockets)); err != nil {
		return err
	}
	var records []flowrecord.Record
	for {
		k, data, err := p.channel.receive(msgFlows, msgUpdates, msgEnd)
		if err != nil || k == msgEnd {
			return err
		}
		records, _ = flowstore.Decode(records[:0], data) // a socket damages nothing
		if k == msgUpdates {
			err = table.Replace(records, stats)
		} else {
			err = table.Restore(records, 0, stats)
		}
		if err != nil {
			return err
		}
	}
}

// BindTimeout is how long binding may take between Receive and Relieve.
func (p *Predecessor) BindTimeout() time.Duration { return max(p.RebindTime, stepTimeout) / 2 }

// AwaitCommit waits for leave to start forwarding.
func (p *Predecessor) AwaitCommit() error {
	if err := p.channel.send(msgLoaded, nil); err != nil {
		return err
	}
	_, _, err := p.channel.receive(msgCommit)
	return err
}

// sendForwarding ends the handover.
func (p *Predecessor) sendForwarding() {
	_ = p.channel.send(msgForwarding, nil) // it is not needed any more
	_ = p.channel.Close()
}

// closeUnused closes the files that nobody has taken.
func (p *Predecessor) closeUnused() {
	for name, file := range p.files {
		_ = file.Close()
		delete(p.files, name)
	}
}

// refuse tells the predecessor why it must carry on.
func (p *Predecessor) refuse(cause error) { _ = p.channel.send(msgFailure, []byte(cause.Error())) }
