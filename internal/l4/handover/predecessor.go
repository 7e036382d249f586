package handover

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Predecessor is the new process's handle on the old one.
type Predecessor struct {
	Manifest
	pid     int
	channel *channel
	files   map[string]*os.File
}

// findPredecessor returns nil unless an upgrade started this process.
func findPredecessor() (*Predecessor, error) {
	if os.Getenv(envVariable) == "" {
		return nil, nil //nolint:nilnil // an ordinary start
	}
	_ = os.Unsetenv(envVariable) // fails only for a bad name
	pid := creatorOf(firstFD)
	c, err := newChannel(firstFD)
	if err != nil {
		return nil, err
	}
	p := &Predecessor{pid: pid, channel: c, files: map[string]*os.File{}}
	if err := p.readManifest(); err != nil {
		p.sendFailure(err)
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

// ReceiveFlows tells the predecessor that this process is ready, and restores the flows and
// clients that it sends. The predecessor pauses before the last of them. If newSockets is not empty, it is the
// reason why this process needs its own sockets, and the predecessor closes the old ones.
func (p *Predecessor) ReceiveFlows(table flowrecord.Table, pools *pool.Manager, newSockets string, stats *flowrecord.RestoreStats) error {
	if p.ClientsFormat == pool.ClientsFormat {
		_ = p.channel.send(msgWantClients, nil) // if this fails, so does the next
	}
	if err := p.channel.send(msgReady, []byte(newSockets)); err != nil {
		return err
	}
	var records []flowrecord.Record
	for {
		k, data, err := p.channel.receive(msgFlows, msgUpdates, msgClients, msgCaughtUp, msgEnd)
		if err != nil || k == msgEnd {
			return err
		}
		switch k {
		case msgClients:
			err = pools.RestoreClients(data)
		case msgCaughtUp:
			err = p.channel.send(msgCaughtUp, nil)
		case msgUpdates:
			records, _ = flowstore.Decode(records[:0], data) // records cannot be damaged on a socket
			err = table.Replace(records, stats)
		default:
			records, _ = flowstore.Decode(records[:0], data)
			err = table.Restore(records, 0, stats)
		}
		if err != nil {
			return err
		}
	}
}

// BindTimeout is how long binding sockets may take between ReceiveFlows and AwaitCommit.
func (p *Predecessor) BindTimeout() time.Duration { return max(p.RebindTime, stepTimeout) / 2 }

// AwaitCommit reports that the flows are loaded, and waits for permission to start forwarding.
func (p *Predecessor) AwaitCommit() (changes Changes, err error) {
	if err := p.channel.send(msgLoaded, []byte(abilities)); err != nil {
		return changes, err
	}
	_, data, err := p.channel.receive(msgCommit)
	// The predecessor cannot go back now. Without its changes, the checks find out again.
	_ = json.Unmarshal(data, &changes)
	return changes, err
}

// finish ends the handover, and closes the inherited files that nobody has asked for.
func (p *Predecessor) finish() {
	_ = p.channel.send(msgForwarding, nil) // this process forwards whether or not the predecessor hears it
	_ = p.channel.Close()
	for _, file := range p.files {
		_ = file.Close()
	}
	clear(p.files)
}

func (p *Predecessor) sendFailure(cause error) { _ = p.channel.send(msgFailure, []byte(cause.Error())) }
